# The peers of contrasts.py.
# Rscript contrasts.R TRIALS.csv ANSWERS.csv mgcv|nlme COVARIATE TIMES
suppressMessages({ library(mgcv); library(nlme); library(splines) })
args <- commandArgs(TRUE)
covariate <- args[4] == "True"
times <- seq(0, 1, length.out = as.integer(args[5]))
fine <- (1:200 - 0.5) / 200
set.seed(0)

# Each peer gives the difference's design at any times, coefficients, covariance, df and tests.
fit_mgcv <- function(d) {
  d$ordered <- ordered(d$arm)
  terms <- y ~ arm + s(t) + s(t, by = ordered) + s(t, id, bs = "fs", k = 4, m = 1)
  if (covariate) terms <- update(terms, . ~ . + s(age, k = 5) + ti(t, age, k = 4))
  fit <- bam(terms, data = d, discrete = TRUE)
  at <- function(t, arm) predict(fit, type = "lpmatrix", discrete = FALSE, data.frame(
    t = t, arm = arm, ordered = ordered(arm, c("a", "b")), id = d$id[1], age = 0.5
  ))
  tests <- summary(fit, re.test = FALSE)
  over_time <- tests$s.table["s(t):orderedb", "p-value"]
  # The effect is two terms, its level and its shape, which Bonferroni's rule tests together.
  list(design = function(t) at(t, "b") - at(t, "a"), beta = coef(fit), cov = vcov(fit), df = Inf,
       pvalue = 2 * min(tests$p.table["armb", 4], over_time), pvalue_time = over_time)
}

fit_nlme <- function(d) {
  basis <- function(t) ns(t, knots = c(0.25, 0.5, 0.75), Boundary.knots = c(0, 1))
  d$B <- basis(d$t)
  terms <- if (covariate) y ~ B * arm + ns(age, 3) + t:ns(age, 3) else y ~ B * arm
  attempt <- function(...) lme(terms, d, ~ t | id, ..., control = lmeControl(returnObject = TRUE))
  fit <- tryCatch(attempt(correlation = corCAR1(0.01, ~ t | id)), error = function(e) attempt())
  own <- grep("armb", names(fixef(fit)))
  beta <- fixef(fit)[own]
  cov <- vcov(fit)[own, own]
  df <- fit$fixDF$X[own]
  wald <- function(k) {
    statistic <- drop(beta[k] %*% solve(cov[k, k], beta[k])) / length(k)
    pf(statistic, length(k), max(df), lower.tail = FALSE)
  }
  list(design = function(t) cbind(1, basis(t)), beta = beta, cov = cov, df = min(df),
       pvalue = wald(1:5), pvalue_time = wald(2:5))
}

answers <- function(d) {
  d$id <- factor(d$id)
  d$arm <- factor(d$arm)
  fit <- suppressWarnings(if (args[3] == "mgcv") fit_mgcv(d) else fit_nlme(d))
  both <- fit$design(c(times, fine))
  X <- both[seq_along(times), ]
  average <- colMeans(both[-seq_along(times), ])
  spread <- X %*% fit$cov %*% t(X)
  se <- sqrt(diag(spread))
  largest <- apply(abs(MASS::mvrnorm(2000, 0 * se, cov2cor(spread), tol = 1e-3)), 1, max)
  data.frame(
    estimate = drop(X %*% fit$beta), pointwise = qt(0.975, fit$df) * se,
    simultaneous = unname(quantile(largest, 0.95)) * se, average = sum(average * fit$beta),
    average_half = qt(0.975, fit$df) * sqrt(drop(average %*% fit$cov %*% average)),
    pvalue = fit$pvalue, pvalue_time = fit$pvalue_time, trial = d$trial[1]
  )
}

trials <- read.csv(args[1])
found <- lapply(split(trials, trials$trial), function(d) tryCatch(answers(d), error = function(e) {
  message(args[3], " failed on trial ", d$trial[1], ": ", conditionMessage(e))
  NULL
}))
write.csv(do.call(rbind, found), args[2], row.names = FALSE)
