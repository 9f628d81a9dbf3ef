# Raises an error of class `vcensus_error_<cause>`. The message is a cli template: data enters it
# only through braces, never by pasting.
fail <- function(cause, message, parent = NULL, env = parent.frame()) {
  classes <- c(paste0("vcensus_error_", cause), "vcensus_error")
  cli::cli_abort(message, class = classes, parent = parent, call = user_call(), .envir = env)
}

warn <- function(message, env = parent.frame()) {
  cli::cli_warn(message, class = "vcensus_warning", .envir = env)
}

# The call that the user made: the innermost one of an export, else the outermost into the package.
user_call <- function() {
  namespace <- topenv()
  frames <- seq_len(sys.nframe() - 1L)
  own <- frames[vapply(frames, \(i) identical(environment(sys.function(i)), namespace), logical(1))]
  exports <- mget(getNamespaceExports(namespace), namespace, ifnotfound = list(NULL))
  is_export <- \(i) any(vapply(exports, identical, logical(1), sys.function(i)))
  sys.frame(max(own[1], Filter(is_export, own)))
}

# The first few of some values, for a message.
few <- function(x, limit = 5L, quote = is.character(x) || is.factor(x)) {
  shown <- as_label(head(x, limit))
  if (quote) {
    shown <- encodeString(shown, quote = "\"")
  }
  more <- if (length(x) > limit) paste(" and", big(length(x) - limit), "more")
  paste0(paste(shown, collapse = ", "), more)
}

big <- function(x) {
  format(x, big.mark = ",", scientific = FALSE, trim = TRUE)
}

# "1 row", "2,000 rows"
counted <- function(n, noun, plural = paste0(noun, "s")) {
  paste(big(n), if (n == 1) noun else plural)
}
