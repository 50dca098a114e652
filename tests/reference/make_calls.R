# Writes what lavaan gives for its other calls and operators.
# From the repository's root: Rscript tests/reference/make_calls.R
suppressMessages({library(lavaan); library(jsonlite)})
options(warn = -1)

# The tests add the same columns.
load_data <- function(name) {
  data <- read.csv(file.path("fiml", "datasets", paste0(name, ".csv")))
  row <- seq_len(nrow(data)) - 1
  cbind(data, class = row %/% 7, weight = 1 + row %% 3 + 2 * (row < 100))
}

# Takes fiml's options.
fit_model <- function(model, data, options) {
  arguments <- list(model = model, data = load_data(data), missing = "ml", fixed.x = FALSE, meanstructure = TRUE,
                    information = "observed", em.h1.tol = 1e-9)
  for (name in intersect(names(options), c("group", "group_equal", "std_lv", "cluster", "orthogonal", "missing")))
    arguments[[sub("_", ".", name)]] <- as.vector(options[[name]])
  arguments$sampling.weights <- options$weights
  if (identical(options$se, "robust") || !is.null(options$cluster) || !is.null(options$weights)) arguments$estimator <- "MLR"
  if (identical(options$se, "satorra_bentler")) arguments$estimator <- "MLM"
  if (any(options$se %in% c("expected", "satorra_bentler"))) arguments$information <- "expected"
  for (name in unlist(options$auto)) arguments[[if (startsWith(name, "int")) name else paste0("auto.", name)]] <- TRUE
  do.call(if (is.null(options$auto)) "sem" else "lavaan", arguments)
}

two <- "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6"
case <- function(model, ..., data = "holzinger_holes") list(model = model, data = data, options = list(...))
scalar <- c("loadings", "intercepts")
cases <- list(
  bare = case("i =~ 1*t1 + 1*t2 + 1*t3\ni ~ 1\ni ~~ i\nt1 ~~ t1\nt2 ~~ t2\nt3 ~~ t3", auto = list(), data = "growth_dropout"),
  some_additions = case(paste(two, "\nx7 + x8 ~ visual + x9"), auto = c("var", "fix.first", "int.ov.free")),
  orthogonal = case(paste(two, "\ng =~ x7 + x8 + x9\nvisual + textual + ageyr ~ g"), orthogonal = TRUE, std_lv = TRUE),
  listwise_robust = case(two, missing = "listwise", se = "robust"),
  listwise_clusters = case(two, missing = "listwise", cluster = "class"),
  expected = case(two, missing = "listwise", se = "expected", group = "school", group_equal = "loadings"),
  expected_with_holes = case(two, se = "expected"),
  satorra_bentler = case(two, missing = "listwise", se = "satorra_bentler", group = "school", group_equal = scalar),
  weights = case(two, weights = "weight"),
  weights_and_groups = case(two, weights = "weight", group = "school", group_equal = "loadings"),
  blocks = case("group: 1\nf =~ x1 + x2 + x3\nf ~ x7\ngroup: 2\nf =~ x1 + x3 + x4 + x5\nx4 ~~ x5", group = "school",
                group_equal = "loadings"),
  composite = case("c <~ x7 + 1*x8 + x9\nf =~ x4 + x5 + x6\nf + x1 ~ c"),
  product = case("x5 ~ x4 + x1 + x2 + x4:x1 + x2:x4\nx6 ~ x5", missing = "listwise"),
  factor_of_a_factor = case("f =~ x4 + x5 + x6\nh =~ f\nx1 ~ h\nh ~ x7"),
  expressions = case("f =~ x4 + 2/3*x5 + (a)*x6 + (a)*x1\nx4 ~~ sqrt(1/9)*x4"),
  equalities = case("f =~ x4 + a*x5 + b*x6 + c*x1 + c*x2\na == 2*b - 1")
)

results <- lapply(cases, function(own) {
  fit <- fit_model(own$model, own$data, own$options)
  rows <- as.data.frame(parameterEstimates(fit))
  standardized <- standardizedSolution(fit, remove.eq = TRUE)
  labels <- lavInspect(fit, "group.label")
  parameters <- data.frame(
    rows[c("lhs", "op", "rhs")], group = if (length(labels)) labels[rows$group] else "",
    estimate = rows$est, se = rows$se, std = standardized$est.std, std_se = standardized$se)
  wanted <- "^(npar|df|chisq|cfi|tli|rmsea|srmr|aic|bic)(.scaled)?$"
  if (!is.null(own$options$missing) && any(own$options$se %in% c("robust", "satorra_bentler")))
    wanted <- paste0(wanted, "|^(cfi|rmsea).robust$")
  measures <- as.list(fitMeasures(fit))
  c(own, list(n = lavInspect(fit, "ntotal"), loglik = as.numeric(logLik(fit)),
              measures = measures[grepl(wanted, names(measures))], parameters = parameters))
})

released <- function(name) {
  test <- lavTestScore(do.call(fit_model, unname(cases[[name]])), information = "expected")
  c(test$test$X2[1], test$uni$X2)
}
results$expected$releases <- released("expected")
results$equalities$releases <- released("equalities")
configural <- fit_model(two, "holzinger_holes", list(missing = "listwise", se = "satorra_bentler", group = "school"))
difference <- lavTestLRT(configural, do.call(fit_model, unname(cases$satorra_bentler)))
results$satorra_bentler$difference <- difference[["Chisq diff"]][2]
write_json(results, file.path("tests", "reference", "lavaan_calls.json"), digits = I(8), auto_unbox = TRUE, na = "null")
