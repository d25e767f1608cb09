lullfs completions fish | source
