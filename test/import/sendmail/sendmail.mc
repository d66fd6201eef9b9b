divert(-1)
A small office server; this text is dropped.
divert(0)dnl
OSTYPE(`linux')dnl
define(`confDOMAIN_NAME', `oak.example.test')dnl
dnl define(`MAIL_HUB', `unused.test')
define(`SMART_HOST', `[smtp.provider.test]')dnl
define(`RELAY_MAILER_ARGS', `TCP $h 587')dnl
define(`confMAX_MESSAGE_SIZE', 20000000)dnl
define(`confPRIVACY_FLAGS', `goaway,noexpn')dnl
FEATURE(`use_cw_file')dnl
FEATURE(`access_db', `hash -T<TMPF> -o /etc/mail/access.db')dnl
FEATURE(`authinfo',
        `hash /etc/mail/authinfo')dnl
FEATURE(mailertable)FEATURE(`virtusertable')dnl
FEATURE(`genericstable')FEATURE(`domaintable')dnl
DAEMON_OPTIONS(`Port=smtp, Addr=127.0.0.1, Name=MTA')dnl
DAEMON_OPTIONS(`Port=submission, Name=MSA, M=Ea')dnl
MASQUERADE_AS(`example.test')dnl
EXPOSED_USER(`root')dnl
MAILER(`smtp')dnl
LOCAL_CONFIG
Cwextra.test
