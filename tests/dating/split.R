# The figures in test_periods.py. Run from the repository's root: Rscript tests/dating/split.R
library(survival)
d <- read.csv("tests/reference/simulated/hospitals.csv")
d$entry <- as.numeric(as.Date(d$date))
d$exit <- d$entry + d$days
d$live <- as.numeric(as.Date(d$go_live))
cuts <- as.numeric(seq(as.Date("2022-02-01"), by = "month", length.out = 6))
s <- survSplit(Surv(entry, exit, died) ~ live, d, cut = cuts, episode = "month")
s <- s[s$month <= 6, ]
fit <- glm(died ~ I(entry >= live) + factor(month) + offset(log(exit - entry)), poisson, s)
cat(nrow(s), format(coef(fit)[[2]], digits = 10), "\n")
