# Writes the R data files that tests/data/test_other_exports.py reads: Rscript make_r_files.R
pupils <- data.frame(
  score = c(1.5, NA, 3, 4.5, 2, 7), count = c(1L, 2L, NA, 4L, 5L, 3L), passed = c(TRUE, NA, FALSE, TRUE, TRUE, FALSE),
  town = factor(c("Z\u00fcrich", "Bern", NA, "Bern", "Bern", "Z\u00fcrich"), c("Z\u00fcrich", "Bern")),
  grade = ordered(c("low", "high", "mid", NA, "low", "mid"), c("low", "mid", "high")),
  note = c("a", NA, "c", "d", "e", "f"), seen = as.Date("2020-01-01") + 0:5
)
pupils$scaled <- scale(pupils$score)
pupils$coded <- structure(c(1, 2, 99, 2, 1, 1), labels = c(yes = 1, no = 2), na_values = 99,
                          class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
class(pupils) <- c("tbl_df", "tbl", "data.frame")
saveRDS(pupils, "pupils.rds", compress = "xz")
schools <- cbind(size = c(10, 20, 35), budget = c(1, NA, 2))
title <- "not a table"
save(pupils, schools, title, file = "workspace.RData")
