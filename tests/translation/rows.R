# The R side of docs/translation.md. run.py calls it, from the repository's root: Rscript rows.R SECTION FOLDER
# It writes FOLDER/found.json, with a vector for each row. A model's vector is its treatment effect and that error.
arguments <- commandArgs(TRUE)
folder <- arguments[2]
trial <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")))
effect <- function(b, v) c(b[["treatment"]], sqrt(diag(as.matrix(v))[[match("treatment", rownames(v))]]))
mer <- function(m) effect(fixef(m), vcov(m))
tmb <- function(m) effect(fixef(m)$cond, vcov(m)$cond)
pressure <- trial("blood_pressure")
nested <- y ~ treatment + factor(period) + (1 | cluster) + (1 | cluster:period)

sections <- list(lme4 = function() {
  library(lmerTest)
  library(glmmTMB)
  m <- lmer(nested, pressure)
  means <- aggregate(cbind(y, n = 1) ~ cluster + period + treatment, pressure, sum)
  totals <- cbind(events, n - events) ~ treatment + factor(period) + (1 | cluster)
  binary <- function(link) glmer(totals, trial("hand_hygiene"), binomial(link), glmerControl("bobyqa"))
  logistic <- binary("logit")
  falls <- falls ~ treatment + factor(period) + offset(log(bed_days)) + (1 | cluster)
  nb <- glmer.nb(falls, trial("falls"))
  nb2 <- glmmTMB(falls, trial("falls"), nbinom2)
  gamma <- glmmTMB(cost ~ treatment + factor(period) + (1 | cluster), trial("costs"), Gamma("log"))
  gee <- geepack::geeglm(cost ~ treatment + factor(period), Gamma("log"), trial("costs"), id = cluster)
  decay <- y ~ treatment + factor(period) + ar1(0 + factor(period) | cluster)
  near <- list(beta = c(145, -6, 0, 0, 0, 0), betad = 5, theta = c(1, 1))  # from zero, it stops at a lower likelihood
  list(
    "lmer" = mer(m),
    "REML = FALSE" = mer(lmer(nested, pressure, REML = FALSE)),
    "weights = n" = mer(lmer(y / n ~ treatment + factor(period) + (1 | cluster), means, weights = n)),
    "glmer" = mer(logistic),
    "glmer's p" = coef(summary(logistic))["treatment", 4],
    "log" = mer(binary("log")),
    "probit" = mer(binary("probit")),
    "cloglog" = mer(binary("cloglog")),
    "glmer.nb" = c(mer(nb), 1 / getME(nb, "glmer.nb.theta")),
    "nbinom2" = c(tmb(nb2), 1 / sigma(nb2)),
    "glmmTMB's Gamma" = c(tmb(gamma), sigma(gamma)^2),
    "geepack's Gamma" = effect(coef(gee), vcov(gee)),
    "ar1" = tmb(glmmTMB(decay, pressure, REML = TRUE)),
    "ar1, by ML" = tmb(glmmTMB(decay, pressure, start = near)),
    "summary" = coef(summary(m))["treatment", ],
    "fixef" = fixef(m),
    "vcov" = as.vector(vcov(m)),
    "Kenward-Roger" = coef(summary(m, ddf = "Kenward-Roger"))["treatment", ],
    "VarCorr" = as.data.frame(VarCorr(m))$vcov[c(2, 1, 3)],
    "ranef" = ranef(m)$cluster[, 1],
    "predict" = predict(logistic, re.form = NA, type = "response"),
    "isSingular, logLik, AIC" = c(isSingular(m), logLik(m), AIC(m))
  )
}, ordinal = function() {
  library(ordinal)
  stroke <<- transform(trial("stroke"), y = factor(rankin), n = 1)  # global, where nominal_test looks for it
  fixed <- y ~ treatment + factor(period)
  sandwiched <- function(m) effect(coef(m), sandwich::vcovCL(m, stroke$cluster, type = "HC0", cadjust = FALSE))
  mixed <- function(link, ...) clmm(y ~ treatment + factor(period) + (1 | cluster), link = link, ...)
  probit <- mixed("probit", data = stroke)
  loglog <- mixed("loglog", data = stroke)
  counts <- aggregate(n ~ y + treatment + period + cluster, stroke, sum)
  weighted <- clmm(y ~ treatment + factor(period) + (1 | cluster), data = counts, weights = n)
  marginal <- MASS::polr(fixed, stroke, Hess = TRUE, control = list(reltol = 1e-12))
  plain <- clm(y ~ treatment + factor(period), data = stroke)
  list(
    "clmm" = effect(coef(probit), vcov(probit)),
    "clmm's loglog" = effect(coef(loglog), vcov(loglog)),
    "polr" = sandwiched(marginal),
    "clm" = sandwiched(plain),
    "weights = n" = effect(coef(weighted), vcov(weighted)),
    "2|3" = coef(probit)[["2|3"]],
    "predict" = as.vector(t(predict(marginal, type = "probs"))),
    "nominal_test" = nominal_test(plain)["treatment", "Pr(>Chi)"]
  )
}, survival = function() {
  library(survival)
  sepsis <- trial("sepsis")
  m <- coxph(Surv(days, died) ~ treatment + strata(period), sepsis, cluster = cluster)
  frail <- coxme::coxme(Surv(days, died) ~ treatment + strata(period) + (1 | cluster), sepsis)
  # Stays of 1 to 20 days, with every fourth ending in an event. Days count from the trial's first.
  stays <- transform(trial("admissions"), id = seq_along(ward))
  day <- function(date) as.numeric(as.Date(date) - as.Date("2023-01-01"))
  stays <- transform(stays, entry = day(admitted), live = day(go_live), days = 1 + id %% 20, event = id %% 4 == 0)
  pieces <- tmerge(stays[c("id", "ward", "entry")], stays, id, tstart = entry, tstop = entry + days,
                   ended = event(entry + days, event), treatment = tdc(live))
  months <- day(seq(as.Date("2023-02-01"), by = "month", length.out = 10))
  pieces <- subset(survSplit(Surv(tstart, tstop, ended) ~ ., pieces, cut = months, episode = "month"), month <= 10)
  split <- coxph(Surv(tstart - entry, tstop - entry, ended) ~ treatment + strata(month), pieces, cluster = ward)
  list(
    "coxph" = coef(summary(m))["treatment", c(1, 4, 6)],
    "coxme" = c(coxme::fixef(frail), sqrt(vcov(frail))),
    "Kaplan-Meier" = summary(survfit(Surv(days, died) ~ treatment, sepsis), times = 30)$surv,
    "survfit" = 1 - summary(survfit(m, sepsis[seq(1, 1000, 100), ]), times = 30)$surv,
    "risk" = predict(m, type = "risk", reference = "zero"),
    "residuals" = residuals(m),
    "expected" = predict(m, type = "expected"),
    "cox.zph" = cox.zph(m)$table["treatment", "p"],
    "tmerge and survSplit" = c(effect(coef(split), vcov(split)), nrow(pieces))
  )
}, mice = function() {
  library(lme4)
  library(mice)
  library(broom.mixed)
  d <- transform(pressure[c("cluster", "period", "treatment", "y")], period = factor(period))
  d$y[seq(4, nrow(d), 4)] <- NA
  predictors <- make.predictorMatrix(d)
  predictors["y", "cluster"] <- -2
  imp <- mice(d, m = 20, maxit = 1, method = c("", "", "", "2l.lmer"), predictorMatrix = predictors, seed = 1,
              printFlag = FALSE)
  write.csv(complete(imp, "long"), file.path(folder, "long.csv"), row.names = FALSE)
  larger <- with(imp, lmer(y ~ treatment + period + (1 | cluster)))
  smaller <- with(imp, lmer(y ~ treatment + (1 | cluster)))
  both <- unlist(subset(summary(pool(larger, dfcom = 40)), term == "treatment")[c("estimate", "std.error", "df")])
  list(
    "complete" = both[1:2],
    "pool" = both,
    "D1" = D1(larger, smaller, dfcom = 40)$result[1, c(1, 3)],
    "long" = both
  )
}, brms = function() {
  library(brms)
  if (system.file("include", package = "BH") == "") rstan::rstan_options(boost_lib = "/usr/include")  # as on Debian
  # Each prior is tight enough to move the posterior, so that a wrong scale would show.
  priors <- prior(normal(0, 0.5), coef = treatment) + prior(normal(0, 1), class = sd, group = cluster) +
    prior(exponential(2), class = sigma) + prior(normal(140, 1), coef = Intercept) + prior(normal(0, 5), class = b)
  m <- brm(y ~ 0 + Intercept + treatment + period + (1 | cluster), pressure[seq(1, nrow(pressure), 10), ],
           prior = priors, chains = 1, iter = 21000, warmup = 1000, seed = 1, refresh = 0)
  draws <- as.data.frame(m)
  posterior <- function(name) c(median(draws[[name]]), sd(draws[[name]]))
  list(
    "coef = treatment" = posterior("b_treatment"),
    "class = sd" = posterior("sd_cluster__Intercept"),
    "class = sigma" = posterior("sigma"),
    "Intercept" = posterior("b_Intercept"),
    "prior_summary" = sum(prior_summary(m)$source == "user")
  )
})

found <- suppressMessages(sections[[arguments[1]]]())
jsonlite::write_json(lapply(found, as.numeric), file.path(folder, "found.json"), digits = NA)
