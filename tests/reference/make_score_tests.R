# Score tests on complete data, where ours must equal lavaan's. Run from the repository's root.
suppressMessages({library(lavaan); library(jsonlite)})
data <- read.csv("fiml/datasets/holzinger_holes.csv")
data <- na.omit(data[c("school", paste0("x", 1:9))])
three <- "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
fit <- function(...) cfa(three, data, meanstructure = TRUE, test = "browne.residual.nt.model", ...)
of_fit <- function(own) lavInspect(own, "test")$browne.residual.nt.model[c("stat", "df")]
metric <- fit(group = "school", group.equal = "loadings")
write_json(list(
  single = of_fit(fit()), metric = of_fit(metric),
  metric_against_configural = list(stat = lavTestScore(metric)$test$X2, df = lavTestScore(metric)$test$df)
), "tests/reference/lavaan_score_tests.json", auto_unbox = TRUE, digits = 10)
