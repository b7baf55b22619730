# Makes from_mice.json: Rscript tests/missing/from_mice.R. It needs mice, mitml (which mice's D1 calls) and lme4.
# The "imputations" are a fixed rule, which test_pool.py repeats: some rows take the outcome from k rows earlier.
suppressMessages({library(lme4); library(mice)})
d <- read.csv("tests/reference/simulated/cross_sectional.csv")
clusters <- length(unique(d$cluster))
completed <- function(column, k, every) {
  d[[column]] <- ifelse(seq_len(nrow(d)) %% every == 0, c(rep(0, k), head(d[[column]], -k)), d[[column]])
  d
}
linear <- function(m, every, right) lapply(seq_len(m), function(k) {
  lmer(as.formula(paste("y ~", right, "+ (1|cluster)")), completed("y", k, every))
})
scalar <- function(fits, term, df) {
  q <- sapply(fits, function(f) fixef(f)[[term]]); u <- sapply(fits, function(f) vcov(f)[term, term])
  p <- pool.scalar(q, u, n = df + 1, k = 1)
  list(estimate = p$qbar, std_error = sqrt(p$t), df = p$df, fmi = p$fmi)
}
joint <- function(fits, df) {
  rows <- grep("period", names(fixef(fits[[1]])))
  q <- sapply(fits, function(f) fixef(f)[rows])
  u <- simplify2array(lapply(fits, function(f) as.matrix(vcov(f))[rows, rows]))
  found <- mitml:::.D1(q, u, df)
  list(statistic = c(found$F), df = found$v, p_value = c(pf(found$F, found$k, found$v, lower.tail = FALSE)))
}
fits <- linear(5, 4, "treatment + factor(period)")
icc <- sapply(fits, function(f) { v <- as.data.frame(VarCorr(f))$vcov; v[1] / sum(v) })
found <- list(
  treatment = scalar(fits, "treatment", clusters - 2), treatment_normal = scalar(fits, "treatment", Inf),
  time_40 = joint(fits, 40), time_normal = joint(fits, NULL), time_two = joint(fits[1:2], NULL),
  icc = tanh(mean(atanh(icc))),
  variances = rowMeans(sapply(fits, function(f) as.data.frame(VarCorr(f))$vcov))
)
writeLines(jsonlite::toJSON(found, digits = 9, auto_unbox = TRUE, pretty = TRUE), "tests/missing/from_mice.json")
