# Times one workload in R, from a data frame in memory to a coefficient table. Called by run.py.
# Arguments: the workload, a CSV file, and for permutations a CSV of allocations. Prints seconds, estimate, std. error.
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[2])
suppressMessages(library(switch(arguments[1], decay = , gamma = "glmmTMB", gee = "geepack", cox = "survival", ordinal = "ordinal",
                                nested = , cohort = , crossed = "lmerTest", "lme4"),
                         character.only = TRUE))
row <- function(table) unlist(table["treatment", 1:2])
nested <- y ~ treatment + factor(period) + age + (1|cluster) + (1|cluster:period)

work <- switch(arguments[1],
  nested = function() row(coef(summary(lmer(nested, d)))),
  cohort = function() row(coef(summary(lmer(update(nested, . ~ . + (1|cluster:individual)), d)))),
  crossed = function() row(coef(summary(lmer(update(nested, . ~ . + (1|clinician)), d)))),
  decay = function() {
    d$p <- factor(d$period)
    row(coef(summary(glmmTMB(y ~ treatment + p + age + ar1(0 + p|cluster), d, REML = TRUE)))$cond)
  },
  logistic = function() row(coef(summary(glmer(update(nested, event ~ .), d, binomial())))),
  gee = function() row(coef(summary(geeglm(event ~ treatment + factor(period) + age, binomial(), d, id = cluster,
                                           corstr = "exchangeable")))),
  cox = function() {
    fit <- coxph(Surv(days, died) ~ treatment + strata(period) + age + cluster(cluster), d)
    coef(summary(fit))["treatment", c("coef", "robust se")]
  },
  ordinal = function() {
    d[c("grade", "cluster", "period")] <- lapply(d[c("grade", "cluster", "period")], factor)
    row(coef(summary(clmm(grade ~ treatment + period + age + (1|cluster) + (1|cluster:period), data = d))))
  },
  gamma = function() row(coef(summary(glmmTMB(update(nested, cost ~ .), d, Gamma("log"))))$cond),
  permutations = function() {
    starts <- as.matrix(read.csv(arguments[3]))
    wald <- apply(starts, 1, function(start) {
      d$treatment <- 1 * (d$period >= start[d$cluster])
      coef(summary(lmer(nested, d)))["treatment", 3]
    })
    c(mean(abs(wald)), sd(wald))
  }
)

# The best of up to five runs, stopping once ten seconds have been spent.
times <- c()
while (length(times) < 5 && sum(times) < 10) {
  times <- c(times, system.time(answer <- suppressMessages(suppressWarnings(work())))[["elapsed"]])
}
cat(min(times), answer, "\n")
