# Fits by glm and its kin to the complete rows of data sets that come with fiml. Run from the repository's root.
library(jsonlite)

lung <- na.omit(read.csv("fiml/datasets/lung.csv"))
lung$hundreds <- lung$calories / 100
lung$lost <- pmax(lung$loss, 0)
lung$grade <- cut(lung$karnofsky, c(0, 70, 80, 100), c("low", "middle", "top"))
tight <- glm.control(epsilon = 1e-13, maxit = 200)

figures <- function(estimate, se, fit) list(estimate = unname(estimate), se = unname(se), loglik = as.numeric(logLik(fit)))
of_glm <- function(fit) figures(coef(fit), sqrt(diag(vcov(fit))), fit)
ordinal <- MASS::polr(grade ~ hundreds + female, lung, Hess = TRUE, control = list(reltol = 1e-15))
nominal <- nnet::multinom(grade ~ hundreds + female, lung, Hess = TRUE, reltol = 1e-15, trace = FALSE)
spread <- MASS::glm.nb(lost ~ hundreds + female, lung, control = tight)
tobit <- survival::survreg(survival::Surv(lost, lost > 0, type = "left") ~ hundreds + female, lung, dist = "gaussian")

write_json(
  list(
    binomial = of_glm(glm(impaired ~ hundreds + female, binomial, lung, control = tight)),
    poisson = of_glm(glm(lost ~ hundreds + female, poisson, lung, control = tight)),
    ordinal = figures(c(coef(ordinal), ordinal$zeta), sqrt(diag(vcov(ordinal))), ordinal),
    multinomial = figures(c(t(coef(nominal))), sqrt(diag(vcov(nominal))), nominal),
    # glm.nb's standard errors hold the dispersion fixed and use the expected information, so they are left out.
    negative_binomial = figures(c(coef(spread), 1 / spread$theta), NULL, spread),
    censored_below = figures(c(coef(tobit), tobit$scale^2), sqrt(diag(vcov(tobit))) * c(1, 1, 1, 2 * tobit$scale^2), tobit)
  ),
  "tests/reference/factored.json", digits = 10, auto_unbox = TRUE, null = "null"
)
