/* Time an exported model: timing_host MODEL.bin OUTPUTS ROWS SCORES
 *
 * ROWS has each row's size as 32 bits and then its bytes. SCORES gets the scores as doubles.
 * It prints the microseconds for a row in the best of five passes, and the work area's bytes.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>

#include "streamhash.h"

static char *content_of(const char *path, int64_t *size) {
  struct stat about;
  FILE *file = fopen(path, "rb");
  if (!file || fstat(fileno(file), &about)) exit(2);
  char *content = malloc(about.st_size);
  *size = fread(content, 1, about.st_size, file);
  return content;
}

static double microseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1e6 + now.tv_nsec / 1e3;
}

int main(int argc, char **argv) {
  if (argc != 5) return 2;
  int64_t model_size, rows_size, count = 0;
  char *model = content_of(argv[1], &model_size);
  char *rows = content_of(argv[3], &rows_size);
  int64_t work_size = sh_work_size(model, model_size);
  if (work_size < 0) return 1;
  void *work = calloc(1, work_size);
  sh_start(model, work);

  int outputs = atoi(argv[2]);
  double *scores = calloc(rows_size / 4 * outputs, sizeof(double));
  double best = 1e300;
  for (int pass = 0; pass < 5; pass++) {
    double began = microseconds();
    count = 0;
    for (char *row = rows; row < rows + rows_size; count++) {
      int32_t size;
      memcpy(&size, row, 4);
      if (sh_score(model, work, row + 4, size, scores + count * outputs) < 0) return 1;
      row += 4 + size;
    }
    double took = microseconds() - began;
    if (took < best) best = took;
  }
  fwrite(scores, sizeof(double), count * outputs, fopen(argv[4], "wb"));
  printf("%g %lld\n", best / count, (long long)work_size);
  return 0;
}
