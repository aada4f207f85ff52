# Writes visits.rds and visits.rda, from made-up values: Rscript write.R
visits <- data.frame(
  id = c(1L, 1L, NA),
  t = c(0, 1.5, 3),
  arm = factor(c("placebo", "drug", NA), c("placebo", "drug")),
  day = as.Date(c("1955-03-01", "2024-01-31", NA)),
  stamp = as.POSIXct("2024-01-31 09:30", tz = "Asia/Tokyo"),
  gap = as.difftime(c(1, 2, NA), units = "weeks"),
  site = c("Gen\u00e8ve", NA, "b"),
  flag = c(TRUE, NA, FALSE),
  y = c(0.5, NA, 2)
)
visits$scaled <- scale(1:3)
visits$unused <- list(1, "a", NULL)
# As haven::read_sav(user_na = TRUE) leaves a column.
visits$sex <- structure(
  c(1, 2, 9), labels = c(male = 1, female = 2), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
class(visits) <- c("tbl_df", "tbl", "data.frame")
# As nlme's groupedData keeps them.
attr(visits, "formula") <- y ~ t | id
attr(visits, "FUN") <- function(x) max(x, na.rm = TRUE)
saveRDS(visits, "visits.rds")
pilot <- data.frame(id = 1:2, t = 0, y = 1)
note <- function() "not a table"
save(visits, pilot, note, file = "visits.rda", compress = "xz")
