resolve_seed <- function(seed) {
  if (is.null(seed)) {
    return(sample.int(.Machine$integer.max, 1L))
  }
  check_whole_number(seed, "seed", min = -.Machine$integer.max)
  seed
}

# Evaluates `code`, then puts R's random number generator back as it was.
keeping_random_state <- function(code) {
  kinds <- RNGkind()
  state <- globalenv()$.Random.seed
  on.exit({
    suppressWarnings(do.call(RNGkind, as.list(kinds)))
    if (is.null(state)) rm(".Random.seed", envir = globalenv()) else set_random_state(state)
  })
  code
}

set_random_state <- function(state) {
  assign(".Random.seed", state, envir = globalenv()) # nolint: object_name_linter.
}

# Evaluates R code that draws random numbers, whatever generator the user has chosen.
with_seed <- function(seed, code, kind = "Mersenne-Twister") {
  force(seed)
  keeping_random_state({
    set.seed(seed, kind = kind, normal.kind = "Inversion", sample.kind = "Rejection")
    code
  })
}

# States of R's generator that start independent streams.
random_streams <- function(seed, count) {
  first <- with_seed(seed, globalenv()$.Random.seed, kind = "L'Ecuyer-CMRG")
  advance <- \(state, i) parallel::nextRNGStream(state)
  Reduce(advance, seq_len(count), first, accumulate = TRUE)[-1]
}

with_stream <- function(state, code) {
  keeping_random_state({
    set_random_state(state)
    code
  })
}
