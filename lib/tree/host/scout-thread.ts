import { serve } from '../../base/threads/serve.js';
import { SCOUTING } from './scout.js';

serve(SCOUTING);
