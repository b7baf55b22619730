# Writes the files beside it, with R and haven: Rscript write.R
library(haven)
trial <- data.frame(
  ward = c("007", "7", "Z\u00fcrich", NA),
  month = as.Date(c("2020-12-01", "2021-01-01", NA, "2021-02-01")),
  arm = labelled(c(0, 1, 1, NA), c(None = 0, Kit = 1)),
  age = c(100L, 61L, 47L, 30L),
  y = labelled(c(1.5, 99, NA, -2), c(Refused = 99))
)
write_dta(trial, "trial.dta")
write_sav(trial, "trial.sav")
write_xpt(trial, "trial.xpt")
suppressWarnings(write_sas(trial, "trial.sas7bdat"))
system2("gzip", c("-nf", "trial.sas7bdat"))
saveRDS(trial, "trial.rds", compress = "xz")
kinds <- data.frame(
  season = factor(c("winter", NA, "autumn"), c("winter", "autumn"), ordered = TRUE),
  seen = as.POSIXct(c("2021-06-01", NA, "2021-07-01"), tz = "Europe/London"),
  done = c(TRUE, NA, FALSE),
  count = c(1L, NA, 3L)
)
kinds$score <- labelled_spss(c(1, 9, 3), na_values = 9)
twice <- data.frame(y = 1, y = 2, check.names = FALSE)
note <- "not a table"
save(trial, kinds, note, file = "several.rda", compress = "bzip2")
saveRDS(twice, "twice.rds")

# A data frame in R's short forms, among objects of every other kind.
kept <- data.frame(down = 3:1, below = -1:-3, sorted = sort(c(3, 1.5, 2)), text = as.character(c(0.1 + 0.2, NA, 2)))
kept$latin <- c(iconv("Z\u00fcrich", "UTF-8", "latin1"), "a b?", NA)
kept$scaled <- scale(1:3)
kept$pair <- matrix(1:6, 3)
closure <- (function(used, unused) function() used)(1)
compiled <- compiler::cmpfun(function(x, ...) for (i in 1:3) if (x[i, ] > 2) print(function(y) y + x))
others <- list(mean, sum, y ~ x, quote(a[, 1]), as.raw(1:3), 1i, new.env(), asNamespace("stats"), binomial()$linkfun)
objects <- c("closure", "compiled", "others", "kept")
save(list = objects, file = "workspace.RData")
save(list = objects, file = "workspace_ascii.RData", ascii = TRUE, compress = "gzip")
save(list = objects, file = "workspace_v2.RData", version = 2)

# The first, second, third and fifth of a run of months, quarters and weeks, as each program stores and shows them.
shown <- function(columns, attribute, formats) {
  as.data.frame(Map(function(x, format) `attr<-`(as.numeric(x), attribute, format), columns, formats))
}
days <- function(origin, weeks) {
  dates <- list(
    month = c("2020-11-01", "2020-12-01", "2021-01-01", "2021-03-01"),
    quarter = c("2020-07-01", "2020-10-01", "2021-01-01", "2021-07-01"),
    week = weeks
  )
  lapply(dates, function(x) as.numeric(as.Date(x) - as.Date(origin)))
}
seconds <- lapply(days("1582-10-14", c("2020-12-16", "2020-12-23", "2021-01-01", "2021-01-15")), `*`, 86400)
write_sav(shown(seconds, "format.spss", c("MOYR8", "QYR8", "WKYR10")), "periods.sav")
sas <- days("1960-01-01", c("2020-12-21", "2020-12-28", "2021-01-04", "2021-01-18"))
write_xpt(shown(sas, "format.sas", c("MONYY7", "YYQ6", "WEEKV9")), "periods.xpt")
stata <- lapply(list(month = 730, quarter = 242, week = 3170), `+`, c(0, 1, 2, 4))
write_dta(shown(stata, "format.stata", c("%tm", "%tq", "%tw")), "periods.dta")
