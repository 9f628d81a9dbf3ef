# Calls without a `seed` draw one from R's stream, so every run of the tests starts that stream alike.
withr::local_seed(1, .local_envir = teardown_env())
