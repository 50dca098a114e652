# Writes what lavaan, semTools and mice give, for the tests to compare with.
# From the repository's root: Rscript tests/reference/make_reference.R
suppressMessages({library(lavaan); library(semTools); library(mice); library(jsonlite)})

here <- function(name) file.path("tests", "reference", name)
save_json <- function(x, name) write_json(x, here(name), digits = I(10), auto_unbox = TRUE, na = "null", null = "null")
load_data <- function(name) {
  data <- read.csv(file.path("fiml", "datasets", paste0(name, ".csv")))
  data$class <- (seq_len(nrow(data)) - 1) %/% 7  # clusters, made in the same way by the tests
  data
}

# Takes fiml's options.
fit_model <- function(model, data, options = list()) {
  arguments <- list(model = model, data = load_data(data), missing = "ml", fixed.x = FALSE, em.h1.tol = 1e-9)
  for (name in intersect(names(options), c("group", "group_equal", "group_partial", "std_lv", "cluster")))
    arguments[[sub("_", ".", name)]] <- as.vector(options[[name]])
  if (identical(options$se, "robust") || !is.null(options$cluster)) arguments$estimator <- "MLR"
  if (!is.null(options$auxiliary)) {
    arguments$fixed.x <- arguments$missing <- NULL
    return(do.call(sem.auxiliary, c(arguments, list(aux = options$auxiliary))))
  }
  do.call(if (isTRUE(options$growth)) "growth" else "sem", arguments)
}

# The standard errors on complete data whose moments are those of one E step at the estimates.
complete_se <- function(fit) {
  completed <- Map(function(rows, implied) {
    mean <- drop(implied$mean); cov <- implied$cov; spread <- 0 * cov
    for (i in seq_len(nrow(rows))) {
      absent <- is.na(rows[i, ])
      if (!any(absent)) next
      slopes <- cov[absent, !absent, drop = FALSE] %*% solve(cov[!absent, !absent])
      rows[i, absent] <- mean[absent] + slopes %*% (rows[i, !absent] - mean[!absent])
      spread[absent, absent] <- spread[absent, absent] + cov[absent, absent] - slopes %*% cov[!absent, absent]
    }
    centred <- scale(rows, scale = FALSE)
    list(mean = colMeans(rows), cov = (crossprod(centred) + spread) / nrow(rows), n = nrow(rows))
  }, lavTech(fit, "data", add.labels = TRUE), lavTech(fit, "implied", add.labels = TRUE))
  part <- function(name) unname(lapply(completed, `[[`, name))
  again <- lavaan(parTable(fit), sample.cov = part("cov"), sample.mean = part("mean"), sample.nobs = part("n"),
                  sample.cov.rescale = FALSE, information = "observed", fixed.x = FALSE, test = "none",
                  optim.method = "none", optim.force.converged = TRUE, check.gradient = FALSE)
  parameterEstimates(again)$se
}

three <- "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9"
gallery <- function(name) paste(readLines(file.path("models", paste0(name, ".lav"))), collapse = "\n")
case <- function(model, data, ...) list(model = model, data = data, options = list(...))
cases <- list(
  regression = case(gallery("regression"), "airquality"),
  mediation = case(gallery("mediation"), "nhanes"),
  two_outcomes = case("jobperf + wbeing ~ IQ", "employee"),
  feedback = case("Ozone ~ Temp + Wind + Solar.R\nTemp ~ Ozone + Month", "airquality"),
  cfa = case(three, "holzinger_holes"),
  unit_variance = case(three, "holzinger_holes", std_lv = TRUE),
  second_order = case(paste(three, "\ng =~ NA*visual + textual + speed\ng ~~ 1*g\ng ~ ageyr"), "holzinger_holes"),
  single_indicator = case("f =~ x1 + start(0.7)*x2 + x3\ng =~ x4\nf ~ g + 0.1*x7\nx2 ~ 6*1", "holzinger_holes"),
  sem = case(gallery("sem"), "democracy_holes"),
  growth = case(paste(gallery("growth"), "\nx1 + x2 ~ 1\nx1 ~~ x2"), "growth_dropout", growth = TRUE),
  configural = case(three, "holzinger_holes", group = "school"),
  scalar = case(gallery("groups"), "holzinger_holes", group = "school", group_equal = c("loadings", "intercepts")),
  partial = case(three, "holzinger_holes", group = "school", group_partial = c("x3~1", "visual=~x2"),
                 group_equal = c("loadings", "intercepts", "residuals", "lv.variances", "lv.covariances")),
  metric_unit_variance = case(three, "holzinger_holes", group = "sex", group_equal = "loadings", std_lv = TRUE),
  equal_regressions = case("f =~ x1 + x2 + x3\nf + x6 ~ x4 + x5", "holzinger_holes", group = "school",
                           group_equal = c("loadings", "intercepts", "regressions", "residuals", "residual.covariances")),
  group_values = case("x5 ~ c(a1, a2)*x4 + c(0, NA)*x2\nd := a1 - a2", "holzinger_holes", group = "school"),
  effects_coding = case("f =~ NA*x4 + a*x4 + b*x5 + c*x6\ng =~ x7 + x8 + x9\na + b + c == 3", "holzinger_holes"),
  nonlinear = case("x5 ~ a*x4 + b*x2 + c*x3\nb == a^2 / 4", "holzinger_holes"),
  inequality = case("x5 ~ a*x4 + b*x2 + c*x3\na < 0.6\nb > -1", "holzinger_holes"),
  auxiliary = case("f =~ x1 + x2 + x3 + x9", "holzinger_holes", auxiliary = c("x4", "x8")),
  robust = case(three, "holzinger_holes", se = "robust"),
  robust_metric = case(three, "holzinger_holes", se = "robust", group = "school", group_equal = "loadings"),
  cluster = case(three, "holzinger_holes", cluster = "class")
)
save_json(lapply(cases, function(own) {
  fit <- suppressWarnings(fit_model(own$model, own$data, own$options))
  rows <- as.data.frame(parameterEstimates(fit))
  standardized <- standardizedSolution(fit, remove.eq = TRUE, remove.ineq = TRUE)
  labels <- lavInspect(fit, "group.label")
  plain <- !any(c("se", "cluster", "auxiliary") %in% names(own$options)) && !grepl("==|<", own$model)
  parameters <- data.frame(
    rows[c("lhs", "op", "rhs")], group = if (length(labels)) c("", labels)[rows$group + 1] else "",
    estimate = rows$est, se = rows$se, fmi = if (plain) 1 - (complete_se(fit) / rows$se)^2 else NA,
    std = standardized$est.std, std_se = standardized$se)
  c(own, list(n = lavInspect(fit, "ntotal"), loglik = as.numeric(logLik(fit)),
              measures = as.list(suppressWarnings(fitMeasures(fit))), parameters = parameters))
}), "lavaan_fits.json")

cfa <- fit_model(three, "holzinger_holes")
labelled <- fit_model(gallery("sem"), "democracy_holes")
mediation <- fit_model(gallery("mediation"), "nhanes")
ladder <- function(...) {
  steps <- list("", "loadings", c("loadings", "intercepts"), c("loadings", "intercepts", "residuals"))
  fits <- lapply(steps, function(equal) fit_model(three, "holzinger_holes", list(group = "school", group_equal = equal, ...)))
  tests <- lavTestLRT(fits[[1]], fits[[2]], fits[[3]], fits[[4]])
  data.frame(df = tests$Df, chisq_diff = tests$`Chisq diff`, p_value = tests$`Pr(>Chisq)`)
}
indices <- function(fit) as.data.frame(modindices(fit))[c("lhs", "op", "rhs", "mi", "epc", "sepc.all")]
complete_rows <- na.omit(load_data("holzinger_holes")[paste0("x", 1:9)])
from_moments <- sem(three, sample.cov = cov(complete_rows), sample.nobs = nrow(complete_rows), information = "observed")
small_n <- suppressMessages(chisqSmallN(from_moments, smallN.method = c("bartlett", "yuan.2015", "swain")))
scores <- lavPredict(cfa, se = "standard")
save_json(list(
  ladder = ladder(), robust_ladder = ladder(se = "robust"),
  modification = list(cfa = indices(cfa), sem = indices(labelled)),
  residuals = list(cov = unclass(resid(labelled)$cov), mean = as.vector(resid(labelled)$mean),
                   names = lavNames(labelled), standardized = unclass(resid(labelled, type = "cor.bentler")$cov)),
  factor_scores = unclass(scores)[1:12, ], factor_score_se = attr(scores, "se")[[1]][1:12, ],
  r_squared = as.list(lavInspect(labelled, "rsquare")),
  wald = lavTestWald(labelled, "a == b\nc == 1")[c("stat", "df", "p.value")],
  from_moments = list(parameters = as.data.frame(parameterEstimates(from_moments))[c("lhs", "op", "rhs", "est", "se")],
                      measures = as.list(fitMeasures(from_moments))),
  small_n = lapply(small_n[c("bartlett", "yuan.2015", "swain")], function(own) own[["chisq"]])
), "lavaan_extras.json")
write.csv(parameterEstimates(mediation), here("lavaan_mediation.csv"))
write.csv(parameterEstimates(fit_model(cases$scalar$model, "holzinger_holes", cases$scalar$options)),
          here("lavaan_groups.csv"), row.names = FALSE)

# Pooling: mice's own imputations of nhanes, pooled from lm() and from the ML (divisor n) variances.
imputed <- mice(load_data("nhanes")[c("age", "bmi", "chl")], m = 5, method = "norm", seed = 7, printFlag = FALSE)
write.csv(complete(imputed, "long", include = TRUE), here("mice_imputations.csv"), row.names = FALSE)
fits <- with(imputed, lm(chl ~ bmi + age))
estimates <- t(sapply(fits$analyses, coef)); variances <- t(sapply(fits$analyses, function(own) diag(vcov(own))))
pooled <- pool(fits)
limits <- summary(pooled, conf.int = TRUE)
ml <- lapply(1:3, function(j) pool.scalar(estimates[, j], variances[, j] * 22 / 25, n = 25, k = 3)[c("qbar", "t", "df")])
save_json(list(
  estimates = estimates, variances = variances, ml = ml,
  pooled = data.frame(estimate = limits$estimate, se = limits$std.error, fmi = pooled$pooled$lambda, df = limits$df,
                      p_value = limits$p.value, lower = limits$`2.5 %`, upper = limits$`97.5 %`)
), "mice_pool.json")
