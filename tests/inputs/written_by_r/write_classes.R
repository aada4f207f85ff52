# Writes the files that write.R does not, from made-up values: Rscript write_classes.R
library(haven)
day <- as.Date(c("1955-03-01", "2024-11-30", NA))
stamp <- as.POSIXct(c("2024-01-31 09:30:00.5", "2024-07-01 00:00:00", NA), tz = "Europe/Paris")
# These fields overflow into the next month.
later <- as.POSIXlt(day)
later$mday <- later$mday + 31L
plain <- data.frame(id = c(1, 1, 2), t = c(0, 1, 0), y = 1:3)

marked <- list(
  numbers = labelled(c(2, 1, NA), c(male = 1, female = 2)),
  integers = labelled(c(2L, 1L, NA), c(male = 1L, female = 2L)),
  letters = labelled(c("f", "m", NA), c(male = "m", female = "f")),
  tagged = labelled(c(2, 1, tagged_na("a")), c(male = 1, female = 2, refused = tagged_na("a"))),
  code = labelled_spss(c(2, 1, 9), c(male = 1, female = 2, refused = 9), na_values = 9),
  range = labelled_spss(c(2, 1, 99), c(male = 1, female = 2), na_range = c(90, Inf)),
  letter_code = labelled_spss(c("f", "m", "x"), c(male = "m", female = "f"), na_values = "x"),
  bare_code = labelled_spss(c(54, 61, 99), na_values = 99),
  bare_range = labelled_spss(c(54L, 61L, -9L), na_range = c(-9L, -1L)),
  bare_text = labelled_spss(c("a", "b", "x"), na_values = "x"),
  bare_text_range = labelled_spss(c("a", "b", "y"), na_range = c("x", "z")),
  titled = labelled(c(54, 61, NA), label = "Age")
)
others <- list(
  classless = structure(c(2, 1, NA), labels = c(male = 1, female = 2)),
  flagged = structure(
    c(2, 1, 9), labels = c(male = 1, female = 2, refused = 9), is_na = c(FALSE, FALSE, TRUE),
    class = "labelled"
  ),
  foreign_spss = structure(c(2, 1, NA), value.labels = c(female = "2", male = "1")),
  foreign_stata = c(2L, 1L, NA),
  ordered = ordered(c("female", "male", NA), c("male", "female")),
  na_level = addNA(factor(c("female", "male", NA), c("male", "female"))),
  # R stores these as recipes, and not as their values.
  counted = 1:3,
  sorted = sort(c(61, 54, 70)),
  id_text = as.character(c(1L, 2L, NA)),
  long_text = as.character(c(1234567890123456, 1234567890123457, NA)),
  long = bit64::as.integer64(c("9007199254740993", "1", NA)),
  latin1 = iconv(c("Gen\u00e8ve", "b", NA), "UTF-8", "latin1"),
  idate = data.table::as.IDate(day),
  posixlt = as.POSIXlt(stamp),
  strptime = strptime(format(day), "%Y-%m-%d", tz = "UTC"),
  later = later,
  yearmon = zoo::as.yearmon(day),
  yearqtr = zoo::as.yearqtr(day),
  chron = chron::chron(c(0, 31, NA), c(0.5, 0, NA), origin. = c(month = 1, day = 1, year = 2000)),
  minutes = as.difftime(c(360L, 720L, NA), units = "mins"),
  hms = hms::hms(hours = c(6, 12, NA)),
  itime = data.table::as.ITime(c("06:00", "12:00", NA)),
  duration = lubridate::dhours(c(6, 12, NA)),
  times = chron::times(c(0.25, 0.5, NA)),
  period = lubridate::days(1:3),
  interval = lubridate::interval(stamp, stamp + 1),
  complex = c(1i, 2, 3),
  raw = as.raw(1:3),
  list = list(1, "a", NULL),
  matrix = matrix(1:6, 3),
  frame = plain
)
framed <- function(columns) structure(c(plain, columns), class = "data.frame", row.names = 1:3)
classes <- framed(c(marked, others))
attr(classes, "val.labels") <- ifelse(names(classes) == "foreign_stata", "sex", "")
attr(classes, "label.table") <- list(sex = c(male = 1L, female = 2L))
saveRDS(classes, "classes.rds")
saveRDS(classes, "classes-version2.rds", version = 2)
arrow::write_parquet(framed(marked), "labels.parquet")
write_sas(framed(list(day = day, site = rep("Gen\u00e8ve", 3))), "visits.sas7bdat")
system2("xz", c("--force", "visits.sas7bdat"))

# What fitted models hold, on either side of the data frame.
before <- list(
  bytes = as.raw(1:3),
  compiled = compiler::cmpfun(function(x) function(a, b = 2) a + x),
  promise = (function(x) environment())(1 + 1),
  spaces = list(.BaseNamespaceEnv, asNamespace("stats"), as.environment("package:stats")),
  weak = rlang::new_weakref(globalenv()),
  table = data.table::data.table(a = 1)
)
after <- before
many <- paste0("v", 1:1200)
for (name in many) assign(name, 0)
save(list = c("before", many, "plain", "after"), file = "workspace.rda", compress = "xz")
