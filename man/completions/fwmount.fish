# Print an optspec for argparse to handle cmd's options that are independent of any subcommand.
function __fish_fwmount_global_optspecs
    string join \n f/foreground allow-root allow-other direct-io kernel-cache log-file= o= rootfs join hole-fill= salvage assume-complete first-match depth= slot= name-encoding= base= header= timeout= cache-size= index-dir= index-size= split-size= generate= h/help V/version
end

function __fish_fwmount_needs_command
    # Figure out if the current invocation already has a command.
    set -l cmd (commandline -opc)
    set -e cmd[1]
    argparse -s (__fish_fwmount_global_optspecs) -- $cmd 2>/dev/null
    or return
    if set -q argv[1]
        # Also print the command, so this can be used to figure out what it is.
        echo $argv[1]
        return 1
    end
    return 0
end

function __fish_fwmount_using_subcommand
    set -l cmd (__fish_fwmount_needs_command)
    test -z "$cmd"
    and return 1
    contains -- $cmd[1] $argv
end

complete -c fwmount -n "__fish_fwmount_needs_command" -l log-file -d 'Append the log to FILE instead of sending it to syslog' -r -F
complete -c fwmount -n "__fish_fwmount_needs_command" -s o -d 'Mount options, separated by commas; any long option works here, as in salvage,hole_fill=0xff' -r
complete -c fwmount -n "__fish_fwmount_needs_command" -l hole-fill -d 'What don\'t-care blocks read as: 0x00, or 0xff for erased flash' -r
complete -c fwmount -n "__fish_fwmount_needs_command" -l depth -d 'Open at most N levels of nested containers: no path has more than N folders named X.d' -r
complete -c fwmount -n "__fish_fwmount_needs_command" -l slot -d 'Which metadata slot of a super image to read, and which slot the plain names in by-name/ mean' -r -f -a "a\t''
b\t''"
complete -c fwmount -n "__fish_fwmount_needs_command" -l name-encoding -d 'The encoding of zip names that are not UTF-8' -r
complete -c fwmount -n "__fish_fwmount_needs_command" -l base -d 'The build that an incremental OTA applies to; repeat it, oldest first, for a chain' -r -F
complete -c fwmount -n "__fish_fwmount_needs_command" -l header -d 'Send "Name: value" with the requests for URLs; @FILE takes one header from each line of FILE' -r
complete -c fwmount -n "__fish_fwmount_needs_command" -l timeout -d 'How long a server may stay silent before a request is tried again' -r
complete -c fwmount -n "__fish_fwmount_needs_command" -l cache-size -d 'The budget for decoded data [default: 256M]' -r
complete -c fwmount -n "__fish_fwmount_needs_command" -l index-dir -d 'Keep in DIR what a pass over a compressed stream has learnt, so that later runs skip the pass [default: $FWMOUNT_INDEX_DIR]' -r -f -a "(__fish_complete_directories)"
complete -c fwmount -n "__fish_fwmount_needs_command" -l index-size -d 'The most that the indexes in --index-dir may take; those used longest ago are removed [default: 1G]' -r
complete -c fwmount -n "__fish_fwmount_needs_command" -l split-size -d 'Also offer each partition as sparse pieces of at most SIZE, in by-name/NAME.sparse/' -r
complete -c fwmount -n "__fish_fwmount_needs_command" -l generate -d 'Print the man page or a shell\'s completions' -r -f -a "man\t''
bash\t''
zsh\t''
fish\t''"
complete -c fwmount -n "__fish_fwmount_needs_command" -s f -l foreground -d 'Stay in the foreground, and log to standard error'
complete -c fwmount -n "__fish_fwmount_needs_command" -l allow-root -d 'Let root in too, as a loop mount needs (takes user_allow_other in /etc/fuse.conf)'
complete -c fwmount -n "__fish_fwmount_needs_command" -l allow-other -d 'Let every user read everything in the mount (takes user_allow_other in /etc/fuse.conf)'
complete -c fwmount -n "__fish_fwmount_needs_command" -l direct-io -d 'Read past the kernel\'s page cache: quicker for streaming whole images, slow for small reads'
complete -c fwmount -n "__fish_fwmount_needs_command" -l kernel-cache -d 'Use the kernel\'s page cache, which is the default'
complete -c fwmount -n "__fish_fwmount_needs_command" -l rootfs -d 'Show the tree that the phone sees: /system, /vendor, /apex and so on, with links that stay inside'
complete -c fwmount -n "__fish_fwmount_needs_command" -l join -d 'Overlay the sparse inputs in the order given, as simg2img does; the first names the image'
complete -c fwmount -n "__fish_fwmount_needs_command" -l salvage -d 'Open a truncated or damaged input; what is lost gives EIO'
complete -c fwmount -n "__fish_fwmount_needs_command" -l assume-complete -d 'Read what no piece of a sparse image writes as don\'t-care, even where a piece seems to be missing'
complete -c fwmount -n "__fish_fwmount_needs_command" -l first-match -d 'In a tar, take the first member of a name rather than the last, and decode only as far as that'
complete -c fwmount -n "__fish_fwmount_needs_command" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c fwmount -n "__fish_fwmount_needs_command" -s V -l version -d 'Print version'
complete -c fwmount -n "__fish_fwmount_needs_command" -a "unmount" -d 'Unmount, and remove the mount point if fwmount made it and is still running'
complete -c fwmount -n "__fish_fwmount_needs_command" -a "summary" -d 'Say which device, build and patch level an input is for'
complete -c fwmount -n "__fish_fwmount_needs_command" -a "diff" -d 'List the files that differ between two builds; exit with 1 if any does, 2 on trouble'
complete -c fwmount -n "__fish_fwmount_needs_command" -a "ls" -d 'List a folder of the tree'
complete -c fwmount -n "__fish_fwmount_needs_command" -a "cat" -d 'Write a file of the tree to standard output'
complete -c fwmount -n "__fish_fwmount_needs_command" -a "extract" -d 'Copy partitions, files or folders out, with their holes, modes, times and links'
complete -c fwmount -n "__fish_fwmount_needs_command" -a "info" -d 'Describe an input, or a file in it, layer by layer'
complete -c fwmount -n "__fish_fwmount_needs_command" -a "map" -d 'List where each range of a file lies in the input, through every layer'
complete -c fwmount -n "__fish_fwmount_needs_command" -a "verify" -d 'Check every checksum, hash and signature; exit with 1 if any fails'
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l hole-fill -d 'What don\'t-care blocks read as: 0x00, or 0xff for erased flash' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l depth -d 'Open at most N levels of nested containers: no path has more than N folders named X.d' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l slot -d 'Which metadata slot of a super image to read, and which slot the plain names in by-name/ mean' -r -f -a "a\t''
b\t''"
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l name-encoding -d 'The encoding of zip names that are not UTF-8' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l base -d 'The build that an incremental OTA applies to; repeat it, oldest first, for a chain' -r -F
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l header -d 'Send "Name: value" with the requests for URLs; @FILE takes one header from each line of FILE' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l timeout -d 'How long a server may stay silent before a request is tried again' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l cache-size -d 'The budget for decoded data [default: 256M]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l index-dir -d 'Keep in DIR what a pass over a compressed stream has learnt, so that later runs skip the pass [default: $FWMOUNT_INDEX_DIR]' -r -f -a "(__fish_complete_directories)"
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l index-size -d 'The most that the indexes in --index-dir may take; those used longest ago are removed [default: 1G]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l split-size -d 'Also offer each partition as sparse pieces of at most SIZE, in by-name/NAME.sparse/' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -s z -l lazy -d 'Detach a busy mount now, and end it when its last user is done'
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l rootfs -d 'Show the tree that the phone sees: /system, /vendor, /apex and so on, with links that stay inside'
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l join -d 'Overlay the sparse inputs in the order given, as simg2img does; the first names the image'
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l salvage -d 'Open a truncated or damaged input; what is lost gives EIO'
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l assume-complete -d 'Read what no piece of a sparse image writes as don\'t-care, even where a piece seems to be missing'
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -l first-match -d 'In a tar, take the first member of a name rather than the last, and decode only as far as that'
complete -c fwmount -n "__fish_fwmount_using_subcommand unmount" -s h -l help -d 'Print help'
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l hole-fill -d 'What don\'t-care blocks read as: 0x00, or 0xff for erased flash' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l depth -d 'Open at most N levels of nested containers: no path has more than N folders named X.d' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l slot -d 'Which metadata slot of a super image to read, and which slot the plain names in by-name/ mean' -r -f -a "a\t''
b\t''"
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l name-encoding -d 'The encoding of zip names that are not UTF-8' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l base -d 'The build that an incremental OTA applies to; repeat it, oldest first, for a chain' -r -F
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l header -d 'Send "Name: value" with the requests for URLs; @FILE takes one header from each line of FILE' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l timeout -d 'How long a server may stay silent before a request is tried again' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l cache-size -d 'The budget for decoded data [default: 256M]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l index-dir -d 'Keep in DIR what a pass over a compressed stream has learnt, so that later runs skip the pass [default: $FWMOUNT_INDEX_DIR]' -r -f -a "(__fish_complete_directories)"
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l index-size -d 'The most that the indexes in --index-dir may take; those used longest ago are removed [default: 1G]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l split-size -d 'Also offer each partition as sparse pieces of at most SIZE, in by-name/NAME.sparse/' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l json -d 'Print JSON'
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l rootfs -d 'Show the tree that the phone sees: /system, /vendor, /apex and so on, with links that stay inside'
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l join -d 'Overlay the sparse inputs in the order given, as simg2img does; the first names the image'
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l salvage -d 'Open a truncated or damaged input; what is lost gives EIO'
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l assume-complete -d 'Read what no piece of a sparse image writes as don\'t-care, even where a piece seems to be missing'
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -l first-match -d 'In a tar, take the first member of a name rather than the last, and decode only as far as that'
complete -c fwmount -n "__fish_fwmount_using_subcommand summary" -s h -l help -d 'Print help'
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l hole-fill -d 'What don\'t-care blocks read as: 0x00, or 0xff for erased flash' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l depth -d 'Open at most N levels of nested containers: no path has more than N folders named X.d' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l slot -d 'Which metadata slot of a super image to read, and which slot the plain names in by-name/ mean' -r -f -a "a\t''
b\t''"
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l name-encoding -d 'The encoding of zip names that are not UTF-8' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l base -d 'The build that an incremental OTA applies to; repeat it, oldest first, for a chain' -r -F
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l header -d 'Send "Name: value" with the requests for URLs; @FILE takes one header from each line of FILE' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l timeout -d 'How long a server may stay silent before a request is tried again' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l cache-size -d 'The budget for decoded data [default: 256M]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l index-dir -d 'Keep in DIR what a pass over a compressed stream has learnt, so that later runs skip the pass [default: $FWMOUNT_INDEX_DIR]' -r -f -a "(__fish_complete_directories)"
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l index-size -d 'The most that the indexes in --index-dir may take; those used longest ago are removed [default: 1G]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l split-size -d 'Also offer each partition as sparse pieces of at most SIZE, in by-name/NAME.sparse/' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l json -d 'Print JSON'
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l rootfs -d 'Show the tree that the phone sees: /system, /vendor, /apex and so on, with links that stay inside'
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l join -d 'Overlay the sparse inputs in the order given, as simg2img does; the first names the image'
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l salvage -d 'Open a truncated or damaged input; what is lost gives EIO'
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l assume-complete -d 'Read what no piece of a sparse image writes as don\'t-care, even where a piece seems to be missing'
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -l first-match -d 'In a tar, take the first member of a name rather than the last, and decode only as far as that'
complete -c fwmount -n "__fish_fwmount_using_subcommand diff" -s h -l help -d 'Print help'
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l input -d 'A further input, such as another piece of a set; may be repeated' -r -F
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l hole-fill -d 'What don\'t-care blocks read as: 0x00, or 0xff for erased flash' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l depth -d 'Open at most N levels of nested containers: no path has more than N folders named X.d' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l slot -d 'Which metadata slot of a super image to read, and which slot the plain names in by-name/ mean' -r -f -a "a\t''
b\t''"
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l name-encoding -d 'The encoding of zip names that are not UTF-8' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l base -d 'The build that an incremental OTA applies to; repeat it, oldest first, for a chain' -r -F
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l header -d 'Send "Name: value" with the requests for URLs; @FILE takes one header from each line of FILE' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l timeout -d 'How long a server may stay silent before a request is tried again' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l cache-size -d 'The budget for decoded data [default: 256M]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l index-dir -d 'Keep in DIR what a pass over a compressed stream has learnt, so that later runs skip the pass [default: $FWMOUNT_INDEX_DIR]' -r -f -a "(__fish_complete_directories)"
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l index-size -d 'The most that the indexes in --index-dir may take; those used longest ago are removed [default: 1G]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l split-size -d 'Also offer each partition as sparse pieces of at most SIZE, in by-name/NAME.sparse/' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -s l -l long -d 'Show the mode, links, owner, size, time (UTC) and link target'
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -s R -l recursive -d 'List everything below, one path a line; links are followed only with -L'
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -s L -l dereference -d 'Show what each link leads to, rather than the link'
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l sha256 -d 'Print the SHA-256 of each stored file, with its path from PATH, for sha256sum -c'
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -s Z -l context -d 'Show the SELinux label'
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l json -d 'Print a JSON array with all that is known of each entry'
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l rootfs -d 'Show the tree that the phone sees: /system, /vendor, /apex and so on, with links that stay inside'
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l join -d 'Overlay the sparse inputs in the order given, as simg2img does; the first names the image'
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l salvage -d 'Open a truncated or damaged input; what is lost gives EIO'
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l assume-complete -d 'Read what no piece of a sparse image writes as don\'t-care, even where a piece seems to be missing'
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -l first-match -d 'In a tar, take the first member of a name rather than the last, and decode only as far as that'
complete -c fwmount -n "__fish_fwmount_using_subcommand ls" -s h -l help -d 'Print help'
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l input -d 'A further input, such as another piece of a set; may be repeated' -r -F
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l hole-fill -d 'What don\'t-care blocks read as: 0x00, or 0xff for erased flash' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l depth -d 'Open at most N levels of nested containers: no path has more than N folders named X.d' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l slot -d 'Which metadata slot of a super image to read, and which slot the plain names in by-name/ mean' -r -f -a "a\t''
b\t''"
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l name-encoding -d 'The encoding of zip names that are not UTF-8' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l base -d 'The build that an incremental OTA applies to; repeat it, oldest first, for a chain' -r -F
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l header -d 'Send "Name: value" with the requests for URLs; @FILE takes one header from each line of FILE' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l timeout -d 'How long a server may stay silent before a request is tried again' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l cache-size -d 'The budget for decoded data [default: 256M]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l index-dir -d 'Keep in DIR what a pass over a compressed stream has learnt, so that later runs skip the pass [default: $FWMOUNT_INDEX_DIR]' -r -f -a "(__fish_complete_directories)"
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l index-size -d 'The most that the indexes in --index-dir may take; those used longest ago are removed [default: 1G]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l split-size -d 'Also offer each partition as sparse pieces of at most SIZE, in by-name/NAME.sparse/' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l rootfs -d 'Show the tree that the phone sees: /system, /vendor, /apex and so on, with links that stay inside'
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l join -d 'Overlay the sparse inputs in the order given, as simg2img does; the first names the image'
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l salvage -d 'Open a truncated or damaged input; what is lost gives EIO'
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l assume-complete -d 'Read what no piece of a sparse image writes as don\'t-care, even where a piece seems to be missing'
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -l first-match -d 'In a tar, take the first member of a name rather than the last, and decode only as far as that'
complete -c fwmount -n "__fish_fwmount_using_subcommand cat" -s h -l help -d 'Print help'
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l input -d 'A further input, such as another piece of a set; may be repeated' -r -F
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -s C -l directory -d 'The folder to write into, made if need be' -r -f -a "(__fish_complete_directories)"
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l hole-fill -d 'What don\'t-care blocks read as: 0x00, or 0xff for erased flash' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l depth -d 'Open at most N levels of nested containers: no path has more than N folders named X.d' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l slot -d 'Which metadata slot of a super image to read, and which slot the plain names in by-name/ mean' -r -f -a "a\t''
b\t''"
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l name-encoding -d 'The encoding of zip names that are not UTF-8' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l base -d 'The build that an incremental OTA applies to; repeat it, oldest first, for a chain' -r -F
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l header -d 'Send "Name: value" with the requests for URLs; @FILE takes one header from each line of FILE' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l timeout -d 'How long a server may stay silent before a request is tried again' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l cache-size -d 'The budget for decoded data [default: 256M]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l index-dir -d 'Keep in DIR what a pass over a compressed stream has learnt, so that later runs skip the pass [default: $FWMOUNT_INDEX_DIR]' -r -f -a "(__fish_complete_directories)"
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l index-size -d 'The most that the indexes in --index-dir may take; those used longest ago are removed [default: 1G]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l split-size -d 'Also offer each partition as sparse pieces of at most SIZE, in by-name/NAME.sparse/' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l force -d 'Replace files that exist'
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l rootfs -d 'Show the tree that the phone sees: /system, /vendor, /apex and so on, with links that stay inside'
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l join -d 'Overlay the sparse inputs in the order given, as simg2img does; the first names the image'
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l salvage -d 'Open a truncated or damaged input; what is lost gives EIO'
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l assume-complete -d 'Read what no piece of a sparse image writes as don\'t-care, even where a piece seems to be missing'
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -l first-match -d 'In a tar, take the first member of a name rather than the last, and decode only as far as that'
complete -c fwmount -n "__fish_fwmount_using_subcommand extract" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l input -d 'A further input, such as another piece of a set; may be repeated' -r -F
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l hole-fill -d 'What don\'t-care blocks read as: 0x00, or 0xff for erased flash' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l depth -d 'Open at most N levels of nested containers: no path has more than N folders named X.d' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l slot -d 'Which metadata slot of a super image to read, and which slot the plain names in by-name/ mean' -r -f -a "a\t''
b\t''"
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l name-encoding -d 'The encoding of zip names that are not UTF-8' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l base -d 'The build that an incremental OTA applies to; repeat it, oldest first, for a chain' -r -F
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l header -d 'Send "Name: value" with the requests for URLs; @FILE takes one header from each line of FILE' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l timeout -d 'How long a server may stay silent before a request is tried again' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l cache-size -d 'The budget for decoded data [default: 256M]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l index-dir -d 'Keep in DIR what a pass over a compressed stream has learnt, so that later runs skip the pass [default: $FWMOUNT_INDEX_DIR]' -r -f -a "(__fish_complete_directories)"
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l index-size -d 'The most that the indexes in --index-dir may take; those used longest ago are removed [default: 1G]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l split-size -d 'Also offer each partition as sparse pieces of at most SIZE, in by-name/NAME.sparse/' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l json -d 'Print JSON'
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l rootfs -d 'Show the tree that the phone sees: /system, /vendor, /apex and so on, with links that stay inside'
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l join -d 'Overlay the sparse inputs in the order given, as simg2img does; the first names the image'
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l salvage -d 'Open a truncated or damaged input; what is lost gives EIO'
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l assume-complete -d 'Read what no piece of a sparse image writes as don\'t-care, even where a piece seems to be missing'
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -l first-match -d 'In a tar, take the first member of a name rather than the last, and decode only as far as that'
complete -c fwmount -n "__fish_fwmount_using_subcommand info" -s h -l help -d 'Print help'
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l input -d 'A further input, such as another piece of a set; may be repeated' -r -F
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l hole-fill -d 'What don\'t-care blocks read as: 0x00, or 0xff for erased flash' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l depth -d 'Open at most N levels of nested containers: no path has more than N folders named X.d' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l slot -d 'Which metadata slot of a super image to read, and which slot the plain names in by-name/ mean' -r -f -a "a\t''
b\t''"
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l name-encoding -d 'The encoding of zip names that are not UTF-8' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l base -d 'The build that an incremental OTA applies to; repeat it, oldest first, for a chain' -r -F
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l header -d 'Send "Name: value" with the requests for URLs; @FILE takes one header from each line of FILE' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l timeout -d 'How long a server may stay silent before a request is tried again' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l cache-size -d 'The budget for decoded data [default: 256M]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l index-dir -d 'Keep in DIR what a pass over a compressed stream has learnt, so that later runs skip the pass [default: $FWMOUNT_INDEX_DIR]' -r -f -a "(__fish_complete_directories)"
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l index-size -d 'The most that the indexes in --index-dir may take; those used longest ago are removed [default: 1G]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l split-size -d 'Also offer each partition as sparse pieces of at most SIZE, in by-name/NAME.sparse/' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l json -d 'Print JSON'
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l compact -d 'In JSON, give the stored ranges of a unit only with the first range in it, as the text does'
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l rootfs -d 'Show the tree that the phone sees: /system, /vendor, /apex and so on, with links that stay inside'
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l join -d 'Overlay the sparse inputs in the order given, as simg2img does; the first names the image'
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l salvage -d 'Open a truncated or damaged input; what is lost gives EIO'
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l assume-complete -d 'Read what no piece of a sparse image writes as don\'t-care, even where a piece seems to be missing'
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -l first-match -d 'In a tar, take the first member of a name rather than the last, and decode only as far as that'
complete -c fwmount -n "__fish_fwmount_using_subcommand map" -s h -l help -d 'Print help'
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l cert -d 'Check zip and payload signatures against this certificate or public key (PEM or DER); an unsigned package then fails' -r -F
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l hole-fill -d 'What don\'t-care blocks read as: 0x00, or 0xff for erased flash' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l depth -d 'Open at most N levels of nested containers: no path has more than N folders named X.d' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l slot -d 'Which metadata slot of a super image to read, and which slot the plain names in by-name/ mean' -r -f -a "a\t''
b\t''"
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l name-encoding -d 'The encoding of zip names that are not UTF-8' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l base -d 'The build that an incremental OTA applies to; repeat it, oldest first, for a chain' -r -F
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l header -d 'Send "Name: value" with the requests for URLs; @FILE takes one header from each line of FILE' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l timeout -d 'How long a server may stay silent before a request is tried again' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l cache-size -d 'The budget for decoded data [default: 256M]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l index-dir -d 'Keep in DIR what a pass over a compressed stream has learnt, so that later runs skip the pass [default: $FWMOUNT_INDEX_DIR]' -r -f -a "(__fish_complete_directories)"
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l index-size -d 'The most that the indexes in --index-dir may take; those used longest ago are removed [default: 1G]' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l split-size -d 'Also offer each partition as sparse pieces of at most SIZE, in by-name/NAME.sparse/' -r
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l no-fingerprints -d 'Leave out the SHA-256 of the inputs and the partitions, which no check needs'
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l json -d 'Print JSON'
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l rootfs -d 'Show the tree that the phone sees: /system, /vendor, /apex and so on, with links that stay inside'
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l join -d 'Overlay the sparse inputs in the order given, as simg2img does; the first names the image'
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l salvage -d 'Open a truncated or damaged input; what is lost gives EIO'
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l assume-complete -d 'Read what no piece of a sparse image writes as don\'t-care, even where a piece seems to be missing'
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -l first-match -d 'In a tar, take the first member of a name rather than the last, and decode only as far as that'
complete -c fwmount -n "__fish_fwmount_using_subcommand verify" -s h -l help -d 'Print help'
