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
halve <- function(x) x / 2
save(pupils, halve, schools, title, file = "workspace.RData")
odd <- data.frame(kind = addNA(factor(c("a", NA, "b"))))
# As bit64 stores 1, NA and 2^53 + 1.
bits <- as.raw(c(1, rep(0, 7), rep(0, 7), 128, 1, rep(0, 5), 32, 0))
odd$id <- structure(readBin(bits, "double", 3, endian = "little"), class = "integer64")
twice <- data.frame(x = 1:3, x = 4:6, check.names = FALSE)
save(odd, twice, file = "odd.RData")
