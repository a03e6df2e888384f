import { Cache } from '../../base/cache.js';
import { FOLDERS, type Listing, splitName, type StoredFile, StoreWrapper } from './store.js';

const KEPT_FILES = 4;

/** Lists each folder once, and keeps that up to date with its own changes. It also keeps the last few small files. */
export class CachingStore extends StoreWrapper {
  private readonly listings = new Map<string, Map<string, StoredFile> | undefined>();
  private files = new Cache<string, Buffer>(KEPT_FILES);

  /** For when others may have changed the store. */
  forget(): void {
    this.listings.clear();
    this.files = new Cache(KEPT_FILES);
  }

  override list(folder: string): Listing | undefined {
    if (!this.listings.has(folder)) {
      const listing = super.list(folder);
      this.listings.set(folder, listing && new Map(listing));
    }
    return this.listings.get(folder);
  }

  override get(name: string, limit: number): Buffer | undefined {
    const data = this.files.get(name) ?? super.get(name, limit);
    if (data && !name.startsWith(FOLDERS.fragments)) this.files.set(name, data);
    return data;
  }

  override prefetch(name: string, limit: number): void {
    if (!this.files.get(name)) super.prefetch(name, limit);
  }

  override put(name: string, data: Buffer): void {
    super.put(name, data);
    this.note(name, data.length);
  }

  override create(name: string, data: Buffer): boolean {
    const isMade = super.create(name, data);
    if (isMade) this.note(name, data.length);
    else this.forget();
    return isMade;
  }

  override rename(from: string, to: string): void {
    super.rename(from, to);
    this.forget();
  }

  override remove(name: string): void {
    super.remove(name);
    this.note(name, undefined);
  }

  private note(name: string, size: number | undefined): void {
    const [folder, file] = splitName(name);
    const listing = this.listings.get(folder);
    this.files.delete(name);
    if (!listing) this.listings.delete(folder);
    else if (size === undefined) listing.delete(file);
    else listing.set(file, { size, modified: Date.now() });
  }
}
