# Rscript tests/families/links.R > tests/families/links.csv
suppressMessages({library(glmmTMB); library(geepack)})
totals <- read.csv("datasets/hand_hygiene.csv")
people <- read.csv("datasets/blood_pressure.csv")
rows <- lapply(c("probit", "cloglog"), function(link) {
  mixed <- glmmTMB(cbind(events, n - events) ~ treatment + factor(period) + (1|cluster) + (1|cluster:period), totals, binomial(link))
  gee <- geeglm(I(y > 140) ~ treatment + factor(period), binomial(link), people, id = factor(cluster))
  rbind(
    data.frame(link, method = "mixed", estimate = fixef(mixed)$cond[[2]], std_error = sqrt(vcov(mixed)$cond[2, 2]),
               log_lik = c(logLik(mixed)), variance = sum(unlist(VarCorr(mixed)$cond))),
    data.frame(link, method = "gee", estimate = coef(gee)[[2]], std_error = sqrt(vcov(gee)[2, 2]), log_lik = NA, variance = NA)
  )
})
write.csv(do.call(rbind, rows), row.names = FALSE)
