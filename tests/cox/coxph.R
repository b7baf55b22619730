# Makes coxph.json. Run from this folder.
library(survival)
d <- read.csv("../reference/simulated/hospitals.csv")
d$weeks <- ceiling(d$days / 7)
d$entry <- floor(d$weeks * d$age / 300)
formulas <- c(
  "Surv(weeks, died) ~ treatment + age + strata(period)",
  "Surv(time = entry, event = died + 1, time2 = weeks) ~ treatment + factor(period) + offset(age / 50)",
  "Surv(weeks, died == 1) ~ 0 + treatment + age:strata(smoker) + strata(smoker) + strata(period)",
  "Surv(weeks / 10 + age / 7 - age / 7, died * (period != 2)) ~ treatment + strata(period, hospital > 3)"
)
lines <- c()
for (formula in formulas) for (ties in c("efron", "breslow")) {
  m <- coxph(as.formula(formula), d, ties = ties, cluster = cluster)
  lines <- c(lines, sprintf(
    '{"formula": "%s", "ties": "%s", "estimate": %.10f, "robust": %.10f, "model": %.10f, "log_lik": %.8f}',
    formula, ties, coef(m)[1], sqrt(m$var[1, 1]), sqrt(m$naive.var[1, 1]), m$loglik[2]
  ))
}
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "coxph.json")
