/**
 * The password file for SMTP AUTH. Each line is `username:$scrypt$ln=15,r=8,p=1$salt$hash` (RFC 7914).
 * The file is read again whenever it has changed, so a new user needs no reload.
 */

import { randomBytes, scrypt, timingSafeEqual } from "node:crypto";
import { Diagnostics } from "../../config/diagnostics.ts";
import { EditedFile } from "../../base/os/edited-file.ts";
import { fileStamp, readRegularFile } from "../../base/os/text-file.ts";
import { readConfiguredFile } from "../../tables/read-errors.ts";
import type { AuthenticatedUser, CheckedPasswordEntry } from "../client.ts";

interface PasswordHash {
  cost: { N: number; r: number; p: number };
  salt: Buffer;
  hash: Buffer;
}

export interface PasswordEntry extends PasswordHash {
  login: string;
  line: number;
}

const DEFAULT_LOG2_COST = 15;
const DEFAULT_COST = { N: 2 ** DEFAULT_LOG2_COST, r: 8, p: 1 };
const SALT_BYTES = 16;
const HASH_BYTES = 32;
const MAX_SCRYPT_MEMORY_BYTES = 2 ** 30;

const ENTRY_LINE = /^([^\s:]+)\s*:\s*\$scrypt\$ln=(1?\d),r=([1-8]),p=([1-9])\$([\w+/]{16,})\$([\w+/]{22,})$/;
const BLANK_OR_COMMENT_LINE = /^\s*(#|$)/;

/** An unknown user's password is checked against this, so that timing does not reveal who exists. */
const DUMMY_HASH: PasswordHash = {
  cost: DEFAULT_COST,
  salt: Buffer.alloc(SALT_BYTES),
  hash: Buffer.alloc(HASH_BYTES),
};

export function isValidLogin(username: string): boolean {
  return /^[^\s:#\p{C}][^\s:\p{C}]{0,254}$/u.test(username);
}

function hashPassword(
  password: string,
  salt: Buffer,
  cost: PasswordHash["cost"],
  length: number,
): Promise<Buffer> {
  // RFC 8265 §4.2: keyboards compose accents in different ways, so the password is normalized.
  const normalized = password.normalize("NFC");
  return new Promise((resolve, reject) => {
    scrypt(normalized, salt, length, { ...cost, maxmem: MAX_SCRYPT_MEMORY_BYTES }, (error, hash) => {
      if (error) reject(error);
      else resolve(hash);
    });
  });
}

function toUnpaddedBase64(bytes: Buffer): string {
  return bytes.toString("base64").replace(/=+$/, "");
}

export async function createPasswordLine(username: string, password: string): Promise<string> {
  const salt = randomBytes(SALT_BYTES);
  const hash = await hashPassword(password, salt, DEFAULT_COST, HASH_BYTES);
  const cost = `ln=${DEFAULT_LOG2_COST},r=${DEFAULT_COST.r},p=${DEFAULT_COST.p}`;
  return `${username}:$scrypt$${cost}$${toUnpaddedBase64(salt)}$${toUnpaddedBase64(hash)}`;
}

function parseEntry(text: string, line: number): PasswordEntry | undefined {
  const [, login, log2Cost, r, p, salt = "", hash = ""] = ENTRY_LINE.exec(text.trim()) ?? [];
  if (login === undefined) return undefined;
  const cost = { N: 2 ** Number(log2Cost), r: Number(r), p: Number(p) };
  return { login, line, cost, salt: Buffer.from(salt, "base64"), hash: Buffer.from(hash, "base64") };
}

/** Returns the entries by username in lower case. The warning for a bad line does not quote it, as it may be secret. */
export function parsePasswords(
  file: string,
  text: string,
  diagnostics: Diagnostics,
): Map<string, PasswordEntry> {
  const entries = new Map<string, PasswordEntry>();
  for (const [index, lineText] of text.split("\n").entries()) {
    const line = index + 1;
    const entry = parseEntry(lineText, line);
    const earlier = entry && entries.get(entry.login.toLowerCase());
    if (earlier) {
      diagnostics.warning(
        { file, line },
        `ignoring ${entry.login}: line ${earlier.line} has the same username`,
      );
    } else if (entry) {
      entries.set(entry.login.toLowerCase(), entry);
    } else if (!BLANK_OR_COMMENT_LINE.test(lineText)) {
      diagnostics.warning(
        { file, line },
        'ignoring this line: expected a username and a password hash, as "mmdf user add" writes them',
      );
    }
  }
  return entries;
}

/** A missing file counts as empty, because it is created only when the first user is added. */
export function readPasswordFile(file: string): string {
  return fileStamp(file) === "" ? "" : readRegularFile(file);
}

/** These outlast a reload, so that a file which is emptied at about the same time is still noticed. */
const passwordFiles = new Map<string, EditedFile<Map<string, PasswordEntry>>>();

async function findEntry(path: string, username: string): Promise<PasswordEntry | undefined> {
  let file = passwordFiles.get(path);
  if (!file) {
    file = new EditedFile(path, {
      load: () => parsePasswords(path, readPasswordFile(path), new Diagnostics()),
    });
    passwordFiles.set(path, file);
  }
  return (await readConfiguredFile(path, file)).get(username.toLowerCase());
}

/**
 * Resolves to the user, with the name as the file spells it, or to undefined if the username or password is wrong.
 * Rejects if the file cannot be read.
 */
export async function checkPassword(
  file: string,
  username: string,
  password: string,
): Promise<Required<AuthenticatedUser> | undefined> {
  const entry = await findEntry(file, username);
  const { hash, salt, cost } = entry ?? DUMMY_HASH;
  const isMatch = timingSafeEqual(await hashPassword(password, salt, cost, hash.length), hash);
  if (!entry || !isMatch) return undefined;
  return { name: entry.login, passwordEntry: { file, username, hash: hash.toString("base64") } };
}

/** True if the user has since been removed, or the password changed. Rejects if the file cannot be read. */
export async function isPasswordRevoked({ file, username, hash }: CheckedPasswordEntry): Promise<boolean> {
  const current = await findEntry(file, username);
  return current?.hash.toString("base64") !== hash;
}
