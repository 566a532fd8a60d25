function __playbook_complete
    set -l words (commandline --current-process --tokenize --cut-at-cursor)
    set -l current (commandline --current-token --cut-at-cursor)
    set -l program (string replace --regex '^~' $HOME -- $words[1])
    for line in ($program __complete -- $words "$current" 2>/dev/null)
        if test "$line" = :files
            set -l flag (string match --regex -- '^--[^=]*=' "$current")
            set -l path (string replace --regex -- '^--[^=]*=' '' "$current")
            printf '%s\n' "$flag"(__fish_complete_path "$path")
        else
            printf '%s\n' $line
        end
    end
end
complete --command playbook --no-files --arguments '(__playbook_complete)'
