# Writes references.csv, from the repository's root: Rscript tests/ordinal/references.R
library(ordinal)
d <- read.csv("datasets/stroke.csv")
d <- d[seq(1, nrow(d), 4), ]
d$person <- ave(d$age, d$cluster, d$period, FUN = seq_along)
d$doctor <- seq_len(nrow(d)) %% 7
d$rankin <- pmin(d$rankin + (d$doctor > 4) + (d$person %% 3 == 0) + ((d$cluster + d$period) %% 3 == 0), 6)
for (name in c("rankin", "cluster", "person", "doctor")) d[[name]] <- factor(d[[name]])
d$time <- factor(d$period)

rows <- function(case, estimate, covariance, log_lik) {
  kept <- c("treatment", "I(age/10)", "0|1", "3|4")
  data.frame(case, term = kept, estimate = estimate[kept], std_error = sqrt(diag(covariance))[kept], log_lik)
}
mixed <- function(case, random, link) {
  formula <- as.formula(paste("rankin ~ treatment + period + I(age/10) +", random))
  message(case, ": ", system.time(m <- clmm(formula, d, link = link))[1], " s")
  rows(case, coef(m), vcov(m), as.numeric(logLik(m)))
}
marginal <- function(link, method) {
  m <- MASS::polr(rankin ~ treatment + period + I(age/10), d, method = method, Hess = TRUE, control = list(reltol = 1e-14))
  robust <- sandwich::vcovCL(m, d$cluster, type = "HC0", cadjust = FALSE)
  rows(paste("marginal", link), c(coef(m), m$zeta), robust, NA)
}
write.csv(row.names = FALSE, file = "tests/ordinal/references.csv", rbind(
  mixed("nested logit", "(1|cluster) + (1|cluster:time)", "logit"),
  mixed("cluster probit", "(1|cluster)", "probit"),
  # In ordinal 2022.11.16, clmm's "loglog" is the link that clm and polr call "cloglog".
  mixed("cluster cloglog", "(1|cluster)", "loglog"),
  mixed("cohort logit", "(1|cluster) + (1|cluster:person)", "logit"),
  mixed("crossed logit", "(1|cluster) + (1|doctor)", "logit"),
  marginal("logit", "logistic"), marginal("probit", "probit"), marginal("cloglog", "cloglog")
))
