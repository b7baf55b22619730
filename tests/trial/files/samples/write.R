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
