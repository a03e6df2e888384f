// rsync's wildcards. Pattern and text are bytes, held one to a character, and no pattern makes matching slow.

/** Any run of bytes but slashes, any run at all, or for each byte whether it fits. */
type Token = '*' | '**' | Uint8Array;

const SLASH = 0x2f;
const CLASSES = new Map([
  ['alnum', /[A-Za-z0-9]/],
  ['alpha', /[A-Za-z]/],
  ['blank', /[ \t]/],
  ['cntrl', /[^ -~\x80-\xff]/],
  ['digit', /\d/],
  ['graph', /[!-~]/],
  ['lower', /[a-z]/],
  ['print', /[ -~]/],
  ['punct', /[!-/:-@[-`{-~]/],
  ['space', /[ \t-\r]/],
  ['upper', /[A-Z]/],
  ['xdigit', /[0-9A-Fa-f]/],
]);

const bytesWhere = (fits: (byte: number) => boolean): Uint8Array =>
  new Uint8Array(256).map((_, byte) => Number(fits(byte)));

/** A named class, or a byte that may start a range. Either byte may be escaped. */
const MEMBER = /\[:([^\]]*):\]|(\\.|[^\\])(?:-(\\.|[^\\\]]))?/sy;

/** What the brackets that open at `start` accept, and where they end. Undefined if they are malformed. */
function parseBrackets(pattern: string, start: number): [Uint8Array, number] | undefined {
  const isNegated = /[!^]/.test(pattern.charAt(start + 1));
  const tests: ((byte: number) => boolean)[] = [];
  MEMBER.lastIndex = start + 1 + Number(isNegated);
  // A closing bracket that comes first is a member.
  do {
    const member = MEMBER.exec(pattern);
    if (!member) return undefined;
    const [, name, from = '', to = from] = member;
    const named = name === undefined ? undefined : CLASSES.get(name);
    if (name !== undefined && !named) return undefined;
    const [low, high] = [from.charCodeAt(from.length - 1), to.charCodeAt(to.length - 1)];
    tests.push(
      (byte) => named?.test(String.fromCharCode(byte)) ?? (byte === low || (byte > low && byte <= high)),
    );
  } while (pattern[MEMBER.lastIndex] !== ']');
  const accepted = bytesWhere((byte) => byte !== SLASH && tests.some((test) => test(byte)) !== isNegated);
  return [accepted, MEMBER.lastIndex + 1];
}

function tokenize(pattern: string): Token[] | undefined {
  const tokens: Token[] = [];
  for (let at = 0; at < pattern.length;) {
    const stars = /^\**/.exec(pattern.slice(at))![0].length;
    if (stars > 0) {
      tokens.push(stars > 1 ? '**' : '*');
      at += stars;
    } else if (pattern[at] === '[') {
      const brackets = parseBrackets(pattern, at);
      if (!brackets) return undefined;
      tokens.push(brackets[0]);
      at = brackets[1];
    } else if (pattern[at] === '?') {
      tokens.push(bytesWhere((byte) => byte !== SLASH));
      at++;
    } else {
      if (pattern[at] === '\\') at++;
      const wanted = pattern.charCodeAt(at++);
      tokens.push(bytesWhere((byte) => byte === wanted));
    }
  }
  return tokens;
}

/** A malformed pattern matches nothing. With `atAnyDepth` a match may also start after any slash. */
export function compileWildcards(pattern: string, atAnyDepth = false): (text: string) => boolean {
  const tokens = tokenize(pattern);
  if (!tokens) return () => false;
  const last = tokens.at(-1);
  // For each count of tokens, whether that many can match the text so far.
  const reached = new Uint8Array(tokens.length + 1);
  const passEmptyStars = (): void =>
    tokens.forEach((token, index) => {
      if (typeof token === 'string') reached[index + 1]! |= reached[index]!;
    });
  return (text) => {
    if (typeof last === 'object' && !last[text.charCodeAt(text.length - 1)]) return false;
    reached.fill(0)[0] = 1;
    passEmptyStars();
    for (let at = 0; at < text.length; at++) {
      const byte = text.charCodeAt(at);
      for (let index = tokens.length - 1; index >= 0; index--) {
        const token = tokens[index]!;
        if (typeof token === 'object') reached[index + 1] = reached[index]! & token[byte]!;
        else if (token === '*' && byte === SLASH) reached[index + 1] = 0;
      }
      reached[0] = Number(atAnyDepth && byte === SLASH);
      passEmptyStars();
    }
    return reached[tokens.length] === 1;
  };
}
