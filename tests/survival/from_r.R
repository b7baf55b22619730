# Writes from_r.json. Run from the repository's root: Rscript tests/survival/from_r.R
library(survival)
d <- read.csv("tests/reference/simulated/hospitals.csv")
d$entry <- ifelse(d$smoker == "True", floor(d$days / 2), 0)
found <- list()

for (arm in 0:1) {
  km <- summary(survfit(Surv(entry, days, died) ~ 1, d[d$treatment == arm, ]), times = c(10, 30, 60))
  found[[paste0("survival_", arm)]] <- km$surv
  found[[paste0("at_risk_", arm)]] <- sapply(km$time, function(t) with(d, sum(treatment == arm & entry < t & days >= t)))
}

for (ties in c("efron", "breslow")) {
  fit <- coxph(Surv(days, died) ~ treatment + age + strata(period), d, ties = ties)
  risks <- function(rows) 1 - summary(survfit(fit, rows), times = 30)$surv
  found[[paste0("risks_", ties)]] <- risks(d[1:5, ])
  found[[paste0("margins_", ties)]] <- sapply(0:1, function(arm) mean(risks(transform(d, treatment = arm))))
  found[[paste0("martingale_", ties)]] <- head(residuals(fit), 20)
  found[[paste0("relative_", ties)]] <- head(predict(fit, type = "risk", reference = "zero"), 5)
  # With no covariate and one stratum, a standardised risk is one curve's, whose error survfit gives.
  fit <- coxph(Surv(entry, days, died) ~ treatment, d, ties = ties)
  curves <- summary(survfit(fit, data.frame(treatment = 0:1)), times = 30)
  found[[paste0("curves_", ties)]] <- c(1 - curves$surv, curves$std.err)
}

# Each cluster switches 10 days into a month. tmerge changes the condition then, and survSplit the month.
d$id <- seq_len(nrow(d))
d$in_day <- as.numeric(as.Date(d$date))
d$switch <- as.numeric(as.Date(d$go_live)) + 10
s <- tmerge(d[c("id", "cluster", "in_day")], d, id, tstart = in_day, tstop = in_day + days,
            dead = event(in_day + days, died), on = tdc(switch))
cuts <- as.numeric(seq(as.Date("2022-02-01"), by = "month", length.out = 6))
s <- survSplit(Surv(tstart, tstop, dead) ~ ., s, cut = cuts, episode = "month")
s <- s[s$month <= 6, ]
fit <- coxph(Surv(tstart - in_day, tstop - in_day, dead) ~ on + strata(month), s, cluster = cluster)
found$split <- c(nrow(s), coef(fit), sqrt(vcov(fit)))

lines <- sapply(names(found), function(name) sprintf('"%s": [%s]', name, toString(signif(found[[name]], 10))))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "tests/survival/from_r.json")
