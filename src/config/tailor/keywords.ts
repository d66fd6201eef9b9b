/** Every keyword of Classic and SCO MMDF, and for those that change nothing here, why not. */

const each = (keywords: string, why: string): [string, string][] =>
  keywords.split(" ").map((keyword) => [keyword, why]);

export const SYNONYMS: Readonly<Record<string, string>> = { MLOCHOST: "MLNAME", MTMPT: "MTEMPT" };

export const IN_EFFECT: readonly string[] = [
  "MLNAME MLDOMAIN MLOCMACHINE MSIG MLOGIN MSUPPORT ORPHANAGE DEADLETTER MTBLDIR MLOGDIR MQUEDIR MDFLCHAN",
  "MDLVRDIR MMBXNAME MMBXPROT TAGCHARS MMAILID MMAXHOPS MWARNTIME MFAILTIME MSGSIZELIMIT UUNAME UUXSTR",
  "MTBL ALIAS MDMN MCHN MMSGLOG MCHANLOG AUTHLOG",
].flatMap((line) => line.split(" "));

export const WITHOUT_EFFECT: ReadonlyMap<string, string> = new Map([
  ...each("MCMDDIR MCHNDIR MSUBMIT MDELIVER MPKUP MV6MAIL", "submit, deliver and the channels are built in"),
  ...each(
    "MTEMPT MADDRQ MMSGQ MQUEPROT MLCKDIR MPHSDIR MGROUP",
    "the queue is one database with its own locks",
  ),
  ...each("MSLEEP MMAXSORT MLISTSIZE", "mail is delivered as soon as it is due, with no sweeps"),
  ...each("MDBM", "tables are read from their text files whenever these change"),
  ...each("MLCKTYPE", "a mailbox is always locked with both fcntl and a dot file"),
  ...each("MMBXPREF MMBXSUFF", "messages are always delimited by four control-A characters"),
  ...each("MADDID", "mail from this host and its networks always gets a missing Message-ID"),
  ...each("MADDIPADDR MADDIPNAME", "Received always has the client's address, and never a looked-up name"),
  ...each("ACCEPT8BITMIME DSN", "the extension is always offered"),
  ...each("MXUSENS", "mail whose best MX is this host is returned as a loop"),
  ...each("MDLV", "users' delivery files are not read"),
  ...each("MMAXMBSZ", "mailbox quotas are not enforced"),
  ...each("AUTHREQUEST MVALIDCHN", 'who may relay is decided by "networks" alone'),
  ...each("NIQUEDIR", "there is no NIFTP channel"),
  ...each(
    "PHLOG DPORT DPRT D_PORT PORT DLINE DLIN D_LINE LINE DACCT DACCOUNT ACCT DEFTRAN DBAD DBADIN DBADOUT",
    "there is no dial-up channel",
  ),
]);
