# Rscript tests/families/gamma.R > tests/families/gamma.csv
suppressMessages({library(glmmTMB); library(geepack)})
d <- read.csv("datasets/costs.csv")
d$p <- factor(d$period)
d$individual <- ave(d$cost, d$cluster, d$period, FUN = seq_along)
d$personal <- d$cost * exp(sin(d$individual * d$cluster) / 3 + cos(d$individual) / 5)
mixed <- function(name, terms, outcome = "cost") {
  fit <- glmmTMB(as.formula(paste(outcome, "~ treatment + p", terms)), d, Gamma("log"))
  data.frame(name, estimate = fixef(fit)$cond[[2]], std_error = sqrt(vcov(fit)$cond[2, 2]), dispersion = sigma(fit)^2,
             log_lik = c(logLik(fit)), variance = sum(sapply(VarCorr(fit)$cond, `[`, 1)))
}
gee <- function(corstr) {
  fit <- geeglm(cost ~ treatment + p + age, Gamma("log"), d, id = cluster, corstr = corstr, control = geese.control(1e-10))
  # geepack divides Pearson's statistic by N, and not N - p.
  data.frame(name = corstr, estimate = coef(fit)[[2]], std_error = sqrt(vcov(fit)[2, 2]),
             dispersion = fit$geese$gamma[[1]] * nrow(d) / fit$df.residual, log_lik = NA, variance = NA)
}
write.csv(rbind(
  mixed("merged", "+ (1|cluster) + (1|cluster:period)"),
  mixed("covariate", "+ age + (1|cluster) + (1|cluster:period)"),
  mixed("decay", "+ ar1(0 + p|cluster)"),
  mixed("cohort", "+ (1|cluster) + (1|cluster:individual)", "personal"),
  mixed("crossed", "+ (1|cluster) + (1|individual)", "personal"),
  gee("independence"),
  gee("exchangeable")
), row.names = FALSE)
