# Makes further.json: what R says where the reference cases are silent. Run from this folder: Rscript further.R
source("peers.R")
trial <- function(name) read.csv(file.path("simulated", paste0(name, ".csv")))
exposed <- function(d) transform(d, e = pmax(0, period - ave(ifelse(treatment == 1, period, Inf), cluster, FUN = min) + 1))
out <- list()

corrections <- function(f, joint) {
  m <- do.call(lmer, list(f, d, control = tight))
  L <- joint(names(fixef(m)))
  kr <- pbkrtest::KRmodcomp(m, L)$stats
  htz <- clubSandwich::Wald_test(do.call(lme4::lmer, list(f, d, control = tight)), L, vcov = "CR2", test = "HTZ")
  satterthwaite <- contest(m, L)
  list(kr = c(kr$Fstat, kr$ddf), cr2 = c(htz$Fstat, htz$df_denom), model = c(satterthwaite$`F value`, satterthwaite$DenDF))
}
d <- trial("cohort")
out$cohort_time <- corrections(y ~ treatment + factor(period) + (1|cluster) + (1|cluster:period) + (1|cluster:person),
                               differences("period", 0))
m <- lmer(y ~ treatment + factor(period) + (1|cluster) + (1|cluster:period) + (1|cluster:person), d, control = tight)
out$cohort_fitted <- unname(fitted(m)[seq(1, nrow(d), 97)])
d <- subset(exposed(trial("cross_sectional")), age > 55)
out$constant_effect <- corrections(y ~ factor(e) + factor(period) + (1|cluster) + (1|cluster:period), differences("^factor.e", 1))

d <- trial("long_rollout")
m <- lmer(y ~ treatment + period + (1 + period|cluster), d, control = tight)
out$slopes <- as.list(ranef(m)$cluster)

d <- trial("cross_sectional")
out$spline_time <- lmm(y ~ treatment + splines::bs(period, df = 3) + poly(age, 2) + sex * days + (1|cluster))[c("beta", "se")]
out$links <- list(
  binomial_log = tmb(event ~ treatment + factor(period) + (1|cluster), binomial("log"), start = list(beta = c(-1.2, rep(0, 5)), theta = -1.5)),
  poisson_identity = tmb(visits ~ treatment + factor(period) + (1|cluster), poisson("identity"), start = list(beta = c(3, rep(0, 5))))
)
m <- suppressWarnings(glmmTMB::glmmTMB(event ~ treatment + factor(period) + (1|cluster) + (1|cluster:period), d, family = binomial()))
out$logistic_fitted <- unname(fitted(m)[seq(1, nrow(d), 301)])
d <- d[order(d$cluster), ]
out$qic <- as.list(geepack::QIC(geepack::geeglm(event ~ treatment + factor(period), binomial(), d, id = cluster))[c("QIC", "CIC")])

write_json(out, "further.json", digits = 9, auto_unbox = TRUE)
