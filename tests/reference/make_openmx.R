# Writes OpenMx's tables of parameters. From the repository's root: Rscript tests/reference/make_openmx.R
suppressMessages(library(OpenMx))
load_data <- function(name) read.csv(file.path("fiml", "datasets", paste0(name, ".csv")))
write_table <- function(model, name) {
  fit <- mxRun(model, silent = TRUE)
  write.csv(summary(fit)$parameters, file.path("tests", "reference", paste0("openmx_", name, ".csv")))
  cat(name, "log-likelihood", format(-fit$output$minimum / 2, digits = 10), "status", fit$output$status$code, "\n")
}

# A path model, with labels on some paths only.
nhanes <- load_data("nhanes")[c("age", "bmi", "chl")]
write_table(mxModel("mediation", type = "RAM", manifestVars = names(nhanes), mxData(nhanes, "raw"),
  mxPath("age", c("bmi", "chl"), labels = c("first", NA)), mxPath("bmi", "chl"),
  mxPath(names(nhanes), arrows = 2, values = c(1, 15, 1500)), mxPath("one", names(nhanes), values = c(2, 26, 190))),
  "mediation")

# Two groups with equal loadings, in the other order than the data's.
pupils <- load_data("holzinger_holes")
items <- paste0("x", 1:6)
school <- function(name, label) mxModel(name, type = "RAM", manifestVars = items, latentVars = c("visual", "textual"),
  mxData(pupils[pupils$school == label, items], "raw"),
  mxPath("visual", items[1:3], free = c(FALSE, TRUE, TRUE), values = 1, labels = c(NA, "l2", "l3")),
  mxPath("textual", items[4:6], free = c(FALSE, TRUE, TRUE), values = 1, labels = c(NA, "l5", "l6")),
  mxPath(c(items, "visual", "textual"), arrows = 2, values = 1), mxPath("visual", "textual", arrows = 2),
  mxPath("one", items, values = colMeans(pupils[items], na.rm = TRUE)))
write_table(mxModel("both", school("GrantWhite", "Grant-White"), school("Pasteur", "Pasteur"),
  mxFitFunctionMultigroup(c("GrantWhite", "Pasteur"))), "groups")

# Ordinal items, each with a residual variance of 1.
items <- c("N1", "N2", "N3")
answers <- load_data("bfi")[1:200, items]
answers[] <- lapply(answers, function(item) mxFactor((item + 1) %/% 2, levels = 1:3))
mxOption(NULL, "mvnRelEps", 1e-6)
write_table(mxModel("ordinal", type = "RAM", manifestVars = items, latentVars = "f", mxData(answers, "raw"),
  mxPath("f", items, values = 1), mxPath(c(items, "f"), arrows = 2, free = FALSE, values = 1),
  mxPath("one", items, free = FALSE), mxThreshold(items, nThresh = 2, free = TRUE, values = c(-0.5, 0.8))), "ordinal")

# A model in matrices of the user's own, whose parameters only their labels name.
write_table(mxModel("moments", mxData(nhanes[c("age", "chl")], "raw"), mxFitFunctionML(),
  mxMatrix("Symm", 2, 2, TRUE, c(1, 0, 1500), c("var_age", "cov", "var_chl"), name = "Sigma"),
  mxMatrix("Full", 1, 2, TRUE, c(2, 190), c("mean_age", "mean_chl"), name = "Mu"),
  mxExpectationNormal("Sigma", "Mu", dimnames = c("age", "chl"))), "matrices")
