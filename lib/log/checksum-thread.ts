import { serve } from '../base/threads/serve.js';
import { SUMMING } from './checksum-queue.js';

serve(SUMMING);
