# Writes ordinal.json. Run from this folder: Rscript make_ordinal.R
suppressMessages({library(lavaan); library(semTools); library(OpenMx); library(jsonlite)})

bfi <- read.csv("../../fiml/datasets/bfi.csv")[1:600, ]
items <- c("N1", "N2", "N3", "N4")
one <- "f =~ N1 + N2 + N3 + N4"
indices <- c("npar", "df", "chisq", "chisq.scaled", "pvalue.scaled", "cfi.scaled", "tli.scaled", "rmsea.scaled", "srmr")

wlsmv <- function(model, ...) sem(model, bfi, ordered = items, estimator = "WLSMV", missing = "pairwise", ...)
record <- function(model, options = list(), ...) {
  fit <- wlsmv(model, ...)
  rows <- parameterEstimates(fit)
  if (is.null(rows$group)) rows$group <- 1
  list(model = model, options = options, measures = as.list(fitMeasures(fit, indices)),
       rows = rows[rows$se > 0, c("lhs", "op", "rhs", "group", "est", "se")])
}
equal <- c("loadings", "thresholds")
fits <- list(
  delta = record(one),
  theta = record(one, list(parameterization = "theta", std_lv = TRUE), parameterization = "theta", std.lv = TRUE),
  mixed = record("f =~ N1 + N2 + N3 + N4 + N5; N1 ~~ N2; f ~ age"),
  groups = record(one, list(group = "gender", group_equal = equal), group = "gender", group.equal = equal)
)

tied <- "f =~ N1 + N2 + a*N3 + a*N4"
difference <- lavTestLRT(wlsmv(one), wlsmv(tied))[2, ]

step <- function(equal) {
  syntax <- measEq.syntax(one, data = bfi, ordered = items, group = "gender", group.equal = equal,
                          parameterization = "theta", ID.cat = "Wu.Estabrook.2016")
  fit <- lavaan(as.character(syntax), bfi, ordered = items, group = "gender", parameterization = "theta",
                missing = "pairwise")
  as.list(fitMeasures(fit, c("df", "chisq", "rmsea.scaled")))
}
kinds <- c("thresholds", "loadings", "intercepts", "residuals")
ladder <- lapply(0:4, function(k) step(if (k) kinds[1:k] else ""))

probit <- MASS::polr(factor(N1) ~ age + gender, bfi, method = "probit", Hess = TRUE, control = list(reltol = 1e-14))

# Three items of three categories, so that OpenMx's integrals are quick and exact.
coarse <- data.frame(lapply(bfi[items[1:3]], function(x) mxFactor((x + 1) %/% 2, 1:3)))
names <- names(coarse)
mxOption(NULL, "mvnRelEps", 1e-7)
full <- mxRun(silent = TRUE, mxModel(
  "ordinal", type = "RAM", manifestVars = names, latentVars = "f", mxData(coarse, "raw"),
  mxPath("f", names, values = 1), mxPath(c("f", names), arrows = 2, free = FALSE, values = 1),
  mxPath("one", names, free = FALSE), mxThreshold(names, 2, free = TRUE, values = c(-0.5, 0.5))
))

write_json(list(
  wlsmv = fits,
  difference = list(model = tied, chisq = difference[["Chisq diff"]], p_value = difference[["Pr(>Chisq)"]]),
  ladder = ladder,
  reliability = as.list(reliability(wlsmv(one))[c("omega2", "avevar"), 1]),
  probit = list(est = c(coef(probit), probit$zeta), se = sqrt(diag(vcov(probit)))),
  openmx = list(loglik = -full$output$fit / 2, est = coef(full), se = c(full$output$standardErrors))
), "ordinal.json", auto_unbox = TRUE, digits = 8)
