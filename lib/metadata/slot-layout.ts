/** Where records are in the cpfile and the sufile: a header takes the first slots, and none straddles a block. */
export class SlotLayout {
  readonly perBlock: number;
  private readonly bias: number;

  constructor(
    blockSize: number,
    readonly recordSize: number,
    headerSize: number,
    private readonly firstRecord: number,
  ) {
    this.perBlock = Math.floor(blockSize / recordSize);
    this.bias = Math.ceil(headerSize / recordSize) - firstRecord;
  }

  key(record: number): number {
    return Math.floor((record + this.bias) / this.perBlock);
  }

  offset(record: number): number {
    return ((record + this.bias) % this.perBlock) * this.recordSize;
  }

  /** Block `key` holds records [first, end). */
  range(key: number): [first: number, end: number] {
    return [
      Math.max(this.firstRecord, key * this.perBlock - this.bias),
      (key + 1) * this.perBlock - this.bias,
    ];
  }
}
