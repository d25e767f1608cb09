#compdef lullfs
eval "$(lullfs completions zsh)"
_lullfs "$@"
