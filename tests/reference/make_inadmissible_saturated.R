# A two-level fit whose saturated model is not admissible between clusters: Rscript make_inadmissible_saturated.R
suppressMessages(library(lavaan))
model <- "level: 1\n fw =~ a + b + d\nlevel: 2\n fb =~ a + b + d\n a ~~ 0*a\n b ~~ 0*b\n d ~~ 0*d"
set.seed(1)
cluster <- rep(1:20, each = 6)
common <- rnorm(120) + 0.6 * rnorm(20)[cluster]
data <- data.frame(c = cluster, sapply(c(a = 1, b = 2, d = 3), function(j) round(common + rnorm(120), 3)))
chisq <- fitMeasures(suppressWarnings(sem(model, data, cluster = "c")), "chisq")
jsonlite::write_json(list(model = model, data = as.list(data), chisq = unname(chisq)), "inadmissible_saturated.json",
                     auto_unbox = TRUE, digits = 8)
