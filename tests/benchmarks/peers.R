# Times lavaan and OpenMx for the benchmarks, and prints JSON: Rscript peers.R TASK ARGUMENT...
suppressMessages({library(lavaan); library(jsonlite)})
options(warn = -1)
arguments <- commandArgs(trailingOnly = TRUE)
read_model <- function(path) paste(readLines(path), collapse = "\n")
seconds <- function(action, repeats = 1) median(replicate(repeats, system.time(action())[["elapsed"]]))
bare_fit <- function(model, data, ..., fitter = "sem")
  do.call(fitter, list(model = model, data = data, missing = "ml", fixed.x = FALSE, test = "none", baseline = FALSE, h1 = FALSE, ...))
invisible(bare_fit("Ozone ~ Wind", airquality))  # so that no timing includes the loading of code

tasks <- list(
  fit = function(model, data, repeats) {
    model <- read_model(model); data <- read.csv(data)
    time <- seconds(function() fit <<- bare_fit(model, data), as.integer(repeats))
    list(seconds = time, loglik = fit@loglik$loglik)
  },
  measures = function(model, data) {
    model <- read_model(model); data <- read.csv(data)
    whole <- seconds(function() fit <<- sem(model, data, missing = "ml", fixed.x = FALSE))
    list(seconds = whole + seconds(function() measures <<- fitMeasures(fit)), rmsea = measures[["rmsea.robust"]])
  },
  bootstrap = function(model, data, draws) {
    model <- read_model(model); data <- read.csv(data); set.seed(1)
    list(seconds = seconds(function() bare_fit(model, data, se = "bootstrap", bootstrap = as.integer(draws))))
  },
  replications = function(count) {
    set.seed(1)
    one <- function() {
      x <- rnorm(25); y <- ifelse(x < 0, NA, 0.5 * x + sqrt(0.75) * rnorm(25))
      try(parameterEstimates(bare_fit("y ~ x", data.frame(x, y))), silent = TRUE)
    }
    list(seconds = seconds(function() for (i in seq_len(as.integer(count))) one()))
  },
  many = function(listing) lapply(fromJSON(listing, simplifyVector = FALSE), function(case) tryCatch({
    fit <- bare_fit(read_model(case$model), read.csv(case$data), se = "none", group = case$group, fitter = case$fitter)
    list(converged = lavInspect(fit, "converged"), loglik = fit@loglik$loglik)
  }, error = function(error) list(converged = FALSE, loglik = NA))),
  wlsmv = function(model, data, repeats) {
    model <- read_model(model); data <- read.csv(data)
    time <- seconds(function() fit <<- cfa(model, data, ordered = TRUE, missing = "pairwise"), as.integer(repeats))
    list(seconds = time, chisq = fitMeasures(fit, "chisq.scaled")[[1]])
  },
  two_level_data = function(folder) {
    set.seed(1)
    demo <- Demo.twolevel
    for (item in c("y1", "y2", "y3")) demo[[item]][runif(nrow(demo)) < plogis(demo$y4 / 2 - 1.5)] <- NA
    write.csv(demo, file.path(folder, "factor.csv"), row.names = FALSE, na = "")
    pupils <- merge(nlme::MathAchieve, nlme::MathAchSchool[c("School", "Sector")])
    write.csv(with(pupils, data.frame(school = School, math = MathAch, ses = SES, female = 1 * (Sex == "Female"),
      minority = 1 * (Minority == "Yes"), catholic = 1 * (Sector == "Catholic"))), file.path(folder, "cross_level.csv"), row.names = FALSE)
    list(written = TRUE)
  },
  two_level = function(model, data, cluster, repeats) {
    model <- read_model(model); data <- read.csv(data)
    time <- seconds(function() fit <<- bare_fit(model, data, cluster = cluster), as.integer(repeats))
    list(seconds = time, loglik = fit@loglik$loglik)
  },
  lme4 = function(formula, data, repeats) {
    suppressMessages(library(lme4)); data <- read.csv(data)
    run <- function() estimates <<- coef(summary(lmer(as.formula(formula), data, REML = FALSE)))
    run()
    list(seconds = seconds(run, as.integer(repeats)), ses = estimates["ses", 1])
  },
  mice_slopes = function(data, m) {
    suppressMessages(library(mice)); set.seed(1)
    data <- transform(read.csv(data, na.strings = ""), b = factor(b), o = ordered(o), k = factor(k))
    unname(lapply(split(data[-1], data$sample), function(sample) {
      fits <- with(mice(sample, m = as.integer(m), printFlag = FALSE), lm(y ~ x + b + as.integer(o) + k))
      unname(as.matrix(summary(pool(fits), conf.int = TRUE)[-1, c("2.5 %", "97.5 %")]))
    }))
  },
  mice_time = function(data, items, m) {
    suppressMessages(library(mice)); set.seed(1)
    data <- read.csv(data); items <- seq_len(as.integer(items)); data[items] <- lapply(data[items], ordered)
    list(seconds = seconds(function() mice(data, m = as.integer(m), printFlag = FALSE)))
  },
  openmx_ordinal = function(data) {
    suppressMessages(library(OpenMx)); mxOption(key = "Number of Threads", value = parallel::detectCores())
    data <- read.csv(data); items <- names(data)
    cuts <- sapply(data, function(item) qnorm(head(cumsum(table(item)), -1) / sum(!is.na(item))))
    signs <- sign(cor(data, use = "pairwise")[, 2])
    built <- mxModel("m", type = "RAM", manifestVars = items, latentVars = "f",
      mxPath("f", items, values = 0.7 * signs), mxPath("f", arrows = 2, free = FALSE, values = 1),
      mxPath(items, arrows = 2, free = FALSE, values = 1), mxPath("one", items, free = FALSE, values = 0),
      mxThreshold(items, nThresh = nrow(cuts), free = TRUE, values = 1.2 * cuts),
      mxData(as.data.frame(lapply(data, function(item) mxFactor(item, sort(unique(item))))), "raw"))
    list(seconds = seconds(function() fit <<- mxRun(built, silent = TRUE)), loglik = -fit$output$fit / 2)
  },
  openmx = function(model, data) {
    suppressMessages(library(OpenMx)); mxOption(key = "Number of Threads", value = parallel::detectCores())
    undotted <- function(text) gsub(".", "_", text, fixed = TRUE)  # OpenMx allows no dot in a name
    data <- read.csv(data); names(data) <- undotted(names(data))
    table <- parTable(bare_fit(undotted(read_model(model)), head(data, 3000), do.fit = FALSE))
    observed <- lavNames(table, "ov"); table <- table[table$op != "==", ]
    paths <- lapply(split(table, seq_len(nrow(table))), function(row) {
      ends <- switch(row$op, "=~" = , "~~" = c(row$lhs, row$rhs), "~" = c(row$rhs, row$lhs), "~1" = c("one", row$lhs))
      mxPath(ends[1], ends[2], arrows = 1 + (row$op == "~~"), free = row$free > 0, values = row$start,
             labels = if (row$label == "") NA else paste0("label_", row$label))
    })
    built <- mxModel("m", type = "RAM", manifestVars = observed, latentVars = lavNames(table, "lv"), unname(paths),
                     mxData(as.data.frame(lapply(data[observed], as.numeric)), "raw"))
    built <- omxAssignFirstParameters(built)
    list(seconds = seconds(function() fit <<- mxRun(built, silent = TRUE)), loglik = -fit$output$fit / 2)
  }
)
cat(toJSON(do.call(tasks[[arguments[1]]], as.list(arguments[-1])), auto_unbox = TRUE, digits = NA, na = "null"))
