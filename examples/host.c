/* Score rows by an exported model: host MODEL.bin OUTPUTS < ROWS
 *
 *     cc examples/host.c -I served -L served -lstreamhash -Wl,-rpath,served -o host
 *
 * Each line is a row, with tabs between a table's cells. OUTPUTS is `outputs` of model.json.
 */
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "streamhash.h"

int main(int argc, char **argv) {
  struct stat about;
  FILE *file = argc == 3 ? fopen(argv[1], "rb") : NULL;
  if (!file || fstat(fileno(file), &about)) {
    fprintf(stderr, "usage: host MODEL.bin OUTPUTS < ROWS\n");
    return 2;
  }
  void *model = malloc(about.st_size);
  int64_t work_size = sh_work_size(model, fread(model, 1, about.st_size, file));
  if (work_size < 0) {
    fprintf(stderr, "%s is damaged, or is for another runtime\n", argv[1]);
    return 1;
  }
  void *work = calloc(1, work_size); /* Each thread would have one of its own. */
  sh_start(model, work);

  int outputs = atoi(argv[2]);
  double *scores = calloc(outputs, sizeof(double));
  char *row = NULL;
  size_t room = 0;
  for (ssize_t size; (size = getline(&row, &room, stdin)) > 0;) {
    size -= row[size - 1] == '\n';
    for (ssize_t i = 0; i < size; i++) {
      if (row[i] == '\t') row[i] = '\0';
    }
    int32_t status = sh_score(model, work, row, size, scores);
    if (status < 0) {
      fprintf(stderr, "a row cannot be read: see %d in streamhash.h\n", status);
      return 1;
    }
    for (int i = 0; i < outputs; i++) printf("%.17g%c", scores[i], i + 1 < outputs ? ' ' : '\n');
  }
  return 0;
}
