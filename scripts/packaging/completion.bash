# shellcheck shell=bash
# For lhrsfs and lhrsd. The words come from --help, so they are always those of the program.

_lhrsfs() {
  local word=${COMP_WORDS[COMP_CWORD]} path=() help commands typed
  for typed in "${COMP_WORDS[@]:1:COMP_CWORD-1}" ''; do
    help=$("$1" "${path[@]}" --help 2>/dev/null)
    commands=$(sed -n '/^Subcommands:/,/^$/s/^  \([a-z][a-z-]*\).*/\1/p' <<<"$help")
    [[ -n $typed && $'\n'$commands$'\n' == *$'\n'"$typed"$'\n'* ]] || break
    path+=("$typed")
  done
  if [[ $word == -* ]]; then
    commands=$(sed -n 's/^  \(-[a-z],\)\?\(--[a-z-]*\).*/\2/p' <<<"$help")
  fi
  mapfile -t COMPREPLY < <(compgen -W "$commands" -- "$word")
}

complete -o default -F _lhrsfs lhrsfs lhrsd
