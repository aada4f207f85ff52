# Time one R tool on one data set: Rscript worker.R TOOL FOLDER SUBJECTS_SCORED
# It reads FOLDER/data.csv, and answers as worker.py does.

arguments <- commandArgs(trailingOnly = TRUE)
tool <- arguments[1]
data <- read.csv(file.path(arguments[2], "data.csv"))
scored <- unique(data$id)[seq_len(as.integer(arguments[3]))]
suppressMessages(library(if (tool == "face") "face" else "fdapace", character.only = TRUE))

if (tool == "face") {
  visits <- data.frame(argvals = data$t, subj = data$id, y = data$y)
  run <- function() face.sparse(visits)
} else {
  values <- split(data$y, data$id)
  times <- split(data$t, data$id)
  tuned <- list(methodBwMu = "CV", methodBwCov = "CV", useBinnedCov = FALSE, kernel = "epan")
  run <- function() FPCA(values, times, if (tool == "fdapace") list() else tuned)
}

seconds <- c()
while (sum(seconds) < 3 && length(seconds) < 40) {
  seconds <- c(seconds, system.time(fit <- suppressWarnings(run()))[["elapsed"]])
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM:"
megabytes <- as.numeric(gsub("\\D", "", grep("VmHWM", status, value = TRUE))) / 1024

if (tool == "face") {
  grid <- seq(min(data$t), max(data$t), length.out = 51)
  wanted <- data.frame(argvals = grid, subj = rep(scored, each = 51), y = NA)
  rows <- rbind(visits[visits$subj %in% scored, ], wanted)
  rows <- rows[order(rows$subj), ]
  curves <- matrix(predict(fit, rows)$y.pred[is.na(rows$y)], ncol = 51, byrow = TRUE)
} else {
  grid <- fit$workGrid
  curves <- fitted(fit)[seq_along(scored), ]
}
write.table(rbind(grid, curves), file.path(arguments[2], "curves.csv"),
            sep = ",", row.names = FALSE, col.names = FALSE)
cat("\n", median(if (length(seconds) > 1) seconds[-1] else seconds),
    if (is.na(megabytes)) "nan" else megabytes, "\n")
