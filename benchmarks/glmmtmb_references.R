# Write the maximum-likelihood fits that the tests compare with. Run from the repository's root.
suppressMessages(library(glmmTMB))
articles <- read.csv("examples/data/biochemists.csv", stringsAsFactors = TRUE)
bids <- read.csv("tests/data/bids.csv")
ships <- read.csv("tests/data/ships.csv", stringsAsFactors = TRUE)

record <- function(formula, data, family, ...) {
  fit <- glmmTMB(formula, data, family = family, ...)
  stopifnot(fit$sdr$pdHess)
  theta <- fit$fit$par
  # glmmTMB's "betad" is log alpha for the negative binomial, and minus log nu for CMP.
  list(
    estimate = split(unname(theta), names(theta)),
    se = split(unname(sqrt(diag(fit$sdr$cov.fixed))), names(theta)),
    log_likelihood = unbox(as.numeric(logLik(fit))),
    aic = unbox(AIC(fit)),
    first_means = head(predict(fit, type = "response"), 5)
  )
}

unbox <- jsonlite::unbox
model <- art ~ fem + kid5 + ment
fits <- list(
  underdispersed = record(numbids ~ leglrest + whtknght + bidprem + size, bids, compois),
  offset = record(incidents ~ type + period + offset(log(service)), ships, compois),
  poisson_inflated = record(model, articles, poisson, ziformula = ~ment),
  nb = record(model, articles, nbinom2),
  nb_inflated = record(model, articles, nbinom2, ziformula = ~ment),
  nb_hurdle = record(model, articles, truncated_nbinom2, ziformula = ~ment),
  overdispersed = record(model, articles, compois),
  dispersion = record(numbids ~ whtknght + size, bids, compois, dispformula = ~whtknght),
  inflated = record(model, articles, compois, ziformula = ~ment),
  hurdle = record(numbids ~ whtknght + size, bids, truncated_compois, ziformula = ~bidprem)
)
jsonlite::write_json(fits, "tests/data/glmmtmb.json", digits = I(9), pretty = TRUE)
