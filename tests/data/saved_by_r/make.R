# Writes the files beside it, of invented people. Needs only base R: other packages' classes are set by hand.
people <- data.frame(
  id = c("a", "b", "c"),
  birth = as.Date(c("1950-01-02", "1951-11-22", "1949-05-06")),
  diagnosis = as.POSIXct(c("2002-03-15", NA, "2001-09-03"), tz = "Europe/Stockholm"),
  death = structure(c(NA, 12100L, NA), class = c("IDate", "Date")),
  end = as.Date(c("9999-12-31", "9999-12-31", "2004-06-30")),
  town = factor(c("Umeå", NA, "Lund"), levels = c("Umeå", "Lund")),
  births = c(2L, NA, 0L),
  smoker = c(TRUE, FALSE, NA),
  note = c("x", NA, "y")
)
people$mode <- structure(
  c(1, 9, 2), labels = c(Screen = 1, Interval = 2, Unknown = 9), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
class(people) <- c("tbl_df", "tbl", "data.frame")
Sys.setenv(TZ = "Europe/Stockholm")
screens <- data.frame(id = c("a", "a", "b", "c"), date = as.POSIXct(c("2000-07-01", "2002-03-15", "2000-05-06", "2000-01-28")))
ages <- 50:69
saveRDS(people, "people.rds", compress = "xz")
save(people, screens, ages, file = "registry.rda", compress = "bzip2")
saveRDS(ages, "ages.rds")
