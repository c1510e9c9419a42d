# Fit glmmTMB's own grouped counts on one thread, and print the estimates and CPU seconds as JSON.
# Run from the repository's root. tests/data/glmmtmb_groups.json is this output.
suppressMessages(library(glmmTMB))
owls <- read.csv("tests/data/owls.csv", stringsAsFactors = TRUE)
salamanders <- read.csv("tests/data/salamanders.csv", stringsAsFactors = TRUE)
salamanders$mined <- relevel(salamanders$mined, "yes")
salamanders$spp <- factor(salamanders$spp, unique(salamanders$spp))

record <- function(formula, data, family) {
  time <- system.time(fit <- glmmTMB(formula, data, family = family, control = glmmTMBControl(parallel = 1)))
  stopifnot(fit$sdr$pdHess)
  theta <- fit$fit$par
  effects <- as.data.frame(ranef(fit))
  # "betad" is minus log nu for CMP, and "theta" is the log of the group sd.
  list(
    estimate = split(unname(theta), names(theta)),
    se = split(unname(sqrt(diag(fit$sdr$cov.fixed))), names(theta)),
    aic = jsonlite::unbox(AIC(fit)),
    groups = effects$grp, effect = effects$condval, effect_se = effects$condsd,
    seconds = jsonlite::unbox(time[["user.self"]] + time[["sys.self"]])
  )
}

calls <- SiblingNegotiation ~ FoodTreatment + SexParent + offset(log(BroodSize)) + (1 | Nest)
fits <- list(
  owls = record(calls, owls, compois),
  salamanders = record(count ~ mined + spp + (1 | site), salamanders, compois),
  owls_poisson = record(calls, owls, poisson)
)
cat(jsonlite::toJSON(fits, digits = I(7), pretty = TRUE), "\n")
