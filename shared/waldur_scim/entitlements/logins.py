"""Who may have a login on a host: one person, and never as a system account."""

#: Among the shared logins, it stands for all of them. No login can be spelled so.
EVERY_LOGIN = "*"
#: The accounts of a base system of Debian, Red Hat or SUSE, with its SSH server.
SYSTEM_ACCOUNTS = frozenset(
    {
        *("root", "daemon", "bin", "sys", "adm", "sync", "shutdown", "halt", "games", "man", "lp"),
        *("mail", "news", "uucp", "operator", "proxy", "www-data", "backup", "list", "irc"),
        *("gnats", "ftp", "nobody", "nfsnobody", "_apt", "sshd", "dbus", "messagebus", "tss"),
        *("systemd-network", "systemd-resolve", "systemd-timesync", "systemd-coredump"),
        *("systemd-oom", "polkitd"),
    }
)
