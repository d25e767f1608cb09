eval "$(lullfs completions bash)"
