/* Scoring rows by a model that `streamhash export` wrote.
 *
 * Read model.bin into memory that is aligned as malloc's is, and pass it to sh_work_size. Any
 * number of threads may then share it, each with a work area of its own. Nothing is allocated.
 */
#ifndef STREAMHASH_H
#define STREAMHASH_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

enum {
  SH_DAMAGED = -1,         /* The file is cut short or altered. */
  SH_FOREIGN = -2,         /* It is no model, or was exported with another runtime. */
  SH_TOO_LONG = -3,        /* The row passes `longest_row` of model.json, or has too many words. */
  SH_WRONG_CELLS = -4,     /* The row has not one cell for each of `columns`. */
  SH_BAD_LINE = -5,        /* The row is not one line of LibSVM. */
  SH_NOT_STARTED = -6,     /* sh_start has not had this model and this work area. */
  SH_NO_PROBABILITIES = -7 /* The model is a regression, or was not calibrated. */
};

/* Check the whole file, and return the bytes of a work area or a negative code. The other
 * functions trust a file that has passed. */
int64_t sh_work_size(const void *model, int64_t size);

/* Prepare a work area that is all zeros, and return 0. */
int32_t sh_start(const void *model, void *work);

/* Write the row's scores, of which model.json has the number as `outputs`. Of two classes there is
 * one, and the second class is predicted if it is above `cut`.
 *
 * A table's row is its UTF-8 cells in the order of `columns`, with a NUL between each two. Any
 * other row is its line. The result is a negative code, or else the number of odd cells: those that
 * are not of their column's kind, and count as missing. */
int32_t sh_score(const void *model, void *work, const char *row, int32_t size, double *scores);

/* Do the same with the probability of each of `classes`. */
int32_t sh_proba(const void *model, void *work, const char *row, int32_t size,
                 double *probabilities);

#ifdef __cplusplus
}
#endif

#endif
