# Writes two_level.json and two_level.csv. Run from this folder: Rscript make_two_level.R
suppressPackageStartupMessages({library(lavaan); library(lmerTest); library(jsonlite)})
set.seed(14)

cluster <- rep(1:60, sample(3:12, 60, replace = TRUE))
n <- length(cluster)
w <- rnorm(60)
x <- rnorm(n)
common <- (0.5 * w + rnorm(60, sd = 0.8))[cluster] + rnorm(60, 0.5, 0.4)[cluster] * x + rnorm(n)
items <- sapply(c(1, 0.8, 0.9, 0.7), function(loading) loading * common + rnorm(60, sd = 0.7)[cluster] + rnorm(n, sd = 0.8))
colnames(items) <- paste0("y", 1:4)
data <- round(data.frame(items, x, w = w[cluster], c = cluster, g = 1 + cluster %% 2), 3)
write.csv(data, "two_level.csv", row.names = FALSE)

factor_model <- "level: 1\nfw =~ y1 + y2 + y3 + y4\nfw ~ x\nlevel: 2\nfb =~ y1 + y2 + y3 + y4\nfb ~ w"
one_group <- "level: 1\nfw =~ y1 + y2 + y3\nlevel: 2\nfb =~ y1 + y2 + y3\n"
measures <- c("npar", "logl", "aic", "bic", "chisq", "df", "cfi", "tli", "rmsea", "baseline.chisq", "baseline.df",
              "srmr_within", "srmr_between")

by_lavaan <- function(model, options = list(), ours = options) {
  fit <- do.call("sem", c(list(model, data, cluster = "c", fixed.x = FALSE, h1 = TRUE), options))
  table <- parameterEstimates(fit, standardized = TRUE)
  table$group <- if (is.null(table$group)) "" else as.character(table$group)
  figures <- if (is.null(options$estimator)) fitMeasures(fit, measures) else fitMeasures(fit, "chisq.scaling.factor")
  list(model = model, options = c(list(cluster = "c"), ours), measures = as.list(figures),
       parameters = table[c("lhs", "op", "rhs", "group", "level", "est", "se", "std.all")])
}

by_lme4 <- function(formula, frame) {
  fit <- lmer(formula, frame, REML = FALSE, control = lmerControl(optimizer = "bobyqa"))
  table <- coef(summary(fit))
  effects <- ranef(fit, condVar = TRUE)[[1]]
  list(terms = rownames(table), estimate = table[, "Estimate"], df = coef(summary(update(fit, REML = TRUE)))[, "df"],
       sigma2 = sigma(fit)^2, cov = unclass(VarCorr(fit)[[1]])[, ], clusters = rownames(effects), effects = as.matrix(effects),
       effects_se = t(matrix(sqrt(apply(attr(effects, "postVar"), 3, diag)), ncol(effects))))
}

sleep <- read.csv("../../fiml/datasets/reaction_times.csv")
write_json(list(
  versions = sapply(c("lavaan", "lme4", "lmerTest"), function(name) as.character(packageVersion(name)), simplify = FALSE),
  lavaan = list(
    factor = by_lavaan(factor_model),
    robust = by_lavaan(factor_model, list(estimator = "MLR"), list(se = "robust")),
    groups = by_lavaan(paste0("group: 2\n", one_group, "group: 1\n", one_group), list(group = "g"))
  ),
  lme4 = list(
    intercept = by_lme4(y1 ~ x + w + (1 | c), data),
    few = by_lme4(y1 ~ x + w + (1 | c), subset(data, c <= 12)),
    slope = by_lme4(y1 ~ x * w + (x | c), data),
    sleep = by_lme4(Reaction ~ Days + (Days | Subject), sleep),
    sleep_intercept = by_lme4(Reaction ~ Days + (1 | Subject), sleep)
  )
), "two_level.json", auto_unbox = TRUE, digits = 9)
