import { serve } from '../../base/threads/serve.js';
import { WRITING } from './write-behind.js';

serve(WRITING);
