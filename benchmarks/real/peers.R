# Fit one R pipeline to one split: Rscript peers.R PEER FAMILY FOLDER PACKAGE...
#
# It reads FOLDER/split.csv, and writes FOLDER/predicted.csv: the seconds of fitting and
# predicting, then the expected response at each test row. In the formulas u is time on [0, 1]
# and w is the standardised covariate.

arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
binary <- arguments[2] == "binomial"
rows <- read.csv(file.path(arguments[3], "split.csv"))

fitted_rows <- rows$part == "train"
rows$u <- (rows$t - min(rows$t[fitted_rows])) / diff(range(rows$t[fitted_rows]))
rows$w <- (rows$z - mean(rows$z[fitted_rows])) / sd(rows$z[fitted_rows])
rows$level <- factor(rows$z)
rows$subject <- factor(rows$id)
train <- rows[fitted_rows, ]
train <- train[order(train$id, train$t), ]
test <- rows[!fitted_rows, ]
n_times <- length(unique(train$t))
n_values <- length(unique(train$z))

# A basis never has more functions than the data have distinct values.
spline_mean <- function(random = "") {
  as.formula(sprintf("y ~ ns(u, %d) * w %s", min(4, n_times - 1), random))
}

smooth_mean <- function(random = "") {
  surface <- if (n_values < 5) {
    sprintf("level + s(t, by = level, k = %d)", min(10, n_times))
  } else {
    sprintf("te(t, z, k = c(%d, 5))", min(10, n_times))
  }
  as.formula(paste("y ~", surface, random))
}

by_fdapace <- function(y) {
  fit <- FPCA(split(y, train$id), split(train$t, train$id))
  curves <- fitted(fit)
  subject <- match(test$id, sort(unique(train$id)))
  vapply(seq_len(nrow(test)), function(i) {
    approx(fit$workGrid, curves[subject[i], ], test$t[i], rule = 2)$y
  }, 0)
}

by_face <- function(y) {
  seen <- data.frame(argvals = train$t, subj = train$id, y = y)
  both <- rbind(seen, data.frame(argvals = test$t, subj = test$id, y = NA))
  sorted <- order(both$subj)
  predicted <- predict(face.sparse(seen), both[sorted, ])$y.pred
  predicted[order(sorted)][-seq_len(nrow(seen))]
}

after_gam <- function(method) {
  surface <- gam(smooth_mean(), data = train, method = "REML")
  predict(surface, test) + method(train$y - fitted(surface))
}

# predict.lme ignores the errors' correlation, so each subject is conditioned on directly.
by_nlme <- function() {
  fit <- lme(spline_mean(), train, ~ u | subject, corCAR1(form = ~ u | subject),
             control = lmeControl(opt = "optim", returnObject = TRUE))
  phi <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  effects <- unclass(getVarCov(fit))
  covariance <- function(a, b) {
    cbind(1, a) %*% effects %*% rbind(1, b) + fit$sigma^2 * phi^abs(outer(a, b, "-"))
  }
  basis <- delete.response(terms(model.frame(spline_mean(), train)))
  population <- function(at) drop(model.matrix(basis, at) %*% fixef(fit))
  residuals <- train$y - population(train)
  predicted <- population(test)
  for (id in unique(test$id)) {
    seen <- train$id == id
    wanted <- test$id == id
    weights <- solve(covariance(train$u[seen], train$u[seen]), residuals[seen])
    predicted[wanted] <- predicted[wanted] + covariance(test$u[wanted], train$u[seen]) %*% weights
  }
  predicted
}

# With few visits lme4 refuses more random effects than rows, though it can still predict.
by_lmer <- function() {
  control <- lmerControl(check.nobs.vs.nRE = "ignore")
  predict(lmer(spline_mean("+ (ns(u, 2) | subject)"), train, control = control), test)
}

by_glmer <- function(random) {
  control <- glmerControl(check.nobs.vs.nRE = "ignore")
  fit <- glmer(spline_mean(random), train, if (binary) binomial else poisson, control = control)
  predict(fit, test, type = "response")
}

by_bam <- function() {
  model <- smooth_mean("+ s(subject, bs = 're') + s(subject, u, bs = 're')")
  fit <- bam(model, if (binary) binomial() else nb(), train, discrete = TRUE)
  predict(fit, test, type = "response")
}

pipeline <- switch(peer,
  "fdapace" = function() by_fdapace(train$y),
  "gam+fdapace" = function() after_gam(by_fdapace),
  "gam+face" = function() after_gam(by_face),
  "lme4" = by_lmer,
  "nlme CAR1" = by_nlme,
  "glmer level" = function() by_glmer("+ (1 | subject)"),
  "glmer slope" = function() by_glmer("+ (u | subject)"),
  "mgcv" = by_bam
)
for (package in c("splines", arguments[-(1:3)])) {
  suppressMessages(library(package, character.only = TRUE))
}
seconds <- system.time(predicted <- suppressWarnings(pipeline()))[["elapsed"]]
# A first call also loads code, which would be much of a quick fit's time.
if (seconds < 2) seconds <- system.time(suppressWarnings(pipeline()))[["elapsed"]]
writeLines(format(c(seconds, predicted), digits = 15), file.path(arguments[3], "predicted.csv"))
