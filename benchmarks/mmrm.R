# Fits one trial with mmrm. Arguments: the data, the file to write, the right side, the repeats.
suppressMessages(library(mmrm))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
data <- transform(data, id = factor(id), visit = factor(t))
formula <- as.formula(paste("y ~", arguments[3], "+ us(visit | id)"))

analyse <- function() {
  fit <- mmrm(formula, data, method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")
  names <- names(coef(fit))
  arm <- paste0("arm", levels(data$arm)[2])
  # The effect of the second arm at each visit.
  effects <- t(sapply(levels(data$visit), function(visit) {
    as.numeric(names %in% c(arm, paste0("visit", visit, ":", arm)))
  }))
  table <- do.call(rbind, apply(effects, 1, function(row) as.data.frame(df_1d(fit, row))))
  list(fit = fit, table = table, effects = effects)
}

seconds <- c()
for (run in seq_len(as.integer(arguments[4]))) {
  start <- proc.time()
  found <- analyse()
  seconds <- c(seconds, sum((proc.time() - start)[1:2]))
}
joint <- df_md(found$fit, found$effects)
table <- cbind(found$table, F = joint$f_stat, F_df = joint$denom_df, seconds = min(seconds))
write.csv(table, arguments[2], row.names = FALSE)
