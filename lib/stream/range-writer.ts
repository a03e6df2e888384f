import type { FileEditor } from '../volume/write/file-editor.js';

/** Writes ascending byte ranges of any alignment, each block once. The sender's blocks may be smaller than ours. */
export class RangeWriter {
  private partial?: { key: number; data: Buffer };

  constructor(
    private readonly file: FileEditor,
    private readonly blockSize: number,
  ) {}

  /** With no `data`, the range becomes zeros. */
  write(offset: number, length: number, data?: Buffer): void {
    const { file, blockSize } = this;
    const end = offset + length;
    for (let at = offset; at < end;) {
      const [key, within] = [Math.floor(at / blockSize), at % blockSize];
      if (this.partial?.key !== key) this.flush();
      // The file's last block is whole once its last byte has come.
      const whole = within > 0 ? 0 : end === file.size ? end - at : end - at - ((end - at) % blockSize);
      const count = whole || Math.min(end - at, blockSize - within);
      const part = data?.subarray(at - offset, at - offset + count);
      if (whole && part) file.putBlocks(key, part);
      else if (whole) file.punch(key, key + Math.ceil(count / blockSize));
      else this.load(key).fill(part ?? 0, within, within + count);
      at += count;
    }
  }

  flush(): void {
    if (this.partial) this.file.putBlocks(this.partial.key, this.partial.data);
    this.partial = undefined;
  }

  private load(key: number): Buffer {
    if (!this.partial) {
      this.partial = { key, data: Buffer.allocUnsafe(this.blockSize) };
      this.file.map.read(key, this.partial.data);
    }
    return this.partial.data;
  }
}
