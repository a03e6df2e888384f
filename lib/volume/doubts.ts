import { decodeDoubts, DOUBTS_INO, type DoubtTable, encodeDoubts } from '../format/own/doubts.js';
import type { Metadata } from '../metadata/metadata.js';
import { readOwnFile, writeOwnFile } from './own-files.js';
import type { CheckpointWriter } from './write/checkpoint-writer.js';

export function readDoubts(metadata: Metadata): DoubtTable {
  const data = readOwnFile(metadata, DOUBTS_INO, 'the list of doubtful files');
  return data ? decodeDoubts(data) : { doubts: [], logs: [] };
}

export function writeDoubts(writer: CheckpointWriter, table: DoubtTable): void {
  const isEmpty = table.doubts.length + table.logs.length === 0;
  writeOwnFile(writer, DOUBTS_INO, isEmpty ? Buffer.alloc(0) : encodeDoubts(table));
}
