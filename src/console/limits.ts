/** How much the page shows at once. The daemon sends a little more, as a sign that there is more. */

export const PAGE_SIZE = 50;

export const MOST_STORIES = 20;

/** In bytes. */
export const MOST_TEXT = 200_000;
