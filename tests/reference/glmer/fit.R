# Simulates visits.csv, and writes glmer's fits to it. Run it in this folder.
library(lme4)
set.seed(1)
visits <- expand.grid(t = 0:3, id = 1:300)
visits$arm <- visits$id %% 2
visits$event <- with(visits, rbinom(id, 1, plogis(-1 + 0.3 * t + 0.8 * arm + 2 * rnorm(300)[id])))
visits$count <- with(visits, rpois(id, exp(-0.5 + 0.2 * t - 0.5 * arm + rnorm(300)[id])))
visits$wide_event <- with(visits, rbinom(id, 1, plogis(-1.5 + 0.4 * t + arm + 4 * rnorm(300)[id])))
visits$wide_count <- with(visits, rpois(id, exp(-1 + 0.2 * t - 0.5 * arm + 2.5 * rnorm(300)[id])))
write.csv(visits, "visits.csv", row.names = FALSE, quote = FALSE)

one <- function(response, family, points) {
  formula <- reformulate(c("t", "arm", "(1 | id)"), response)
  fit <- glmer(formula, visits, family, nAGQ = points)
  y <- visits[[response]]
  # With quadrature, lme4 measures the likelihood from that of the saturated model.
  saturated <- if (family == "poisson" && points > 1) sum(dpois(y, y, TRUE)) else 0
  data.frame(
    response, points, intercept = fixef(fit)[[1]], t = fixef(fit)[[2]], arm = fixef(fit)[[3]],
    arm_se = sqrt(vcov(fit)[3, 3]), variance = VarCorr(fit)$id[1], llf = c(logLik(fit)) + saturated
  )
}
fits <- rbind(
  one("event", "binomial", 60), one("event", "binomial", 1),
  one("count", "poisson", 60), one("count", "poisson", 1),
  one("wide_event", "binomial", 60), one("wide_event", "binomial", 1),
  one("wide_count", "poisson", 60), one("wide_count", "poisson", 1)
)
write.csv(format(fits, digits = 7, trim = TRUE), "fits.csv", row.names = FALSE, quote = FALSE)
