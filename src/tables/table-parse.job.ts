/** Parses some chunks of a table for chunk-thread.ts. The text stays behind, and only the positions and hashes return. */

import { asBuffer, type Job } from "../base/async/job.ts";
import { type ChunkIndex, indexChunk } from "./chunks.ts";
import { type KeyedKind, tableFormatOf } from "./formats.ts";

export interface TableParseRequest {
  kind: KeyedKind;
  file: string;
  texts: Uint8Array[];
}

export const tableParseJob: Job<TableParseRequest, ChunkIndex[]> = {
  name: "table-parse",
  run({ kind, file, texts }) {
    const { parse } = tableFormatOf(kind, file);
    return texts.map((text) => indexChunk(asBuffer(text), parse));
  },
  transferList: (indexes) =>
    indexes.flatMap(({ hashes, offsets, lines }) => [hashes.buffer, offsets.buffer, lines.buffer]),
};
