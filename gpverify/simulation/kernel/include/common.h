// What printed functions use on every target.

// The loops over states are unrolled if the states can stay in registers.
#define LOOP(n) ROLLED for (int i = 0; i < (n); i++)
#if STATES <= 128
#define FOR(n) UNROLLED for (int i = 0; i < (n); i++)
#else
#define FOR(n) LOOP(n)
#endif

template <int ROWS, int COLUMNS, class T> INLINE void tile(const S* matrix, const T* x, V* out) {
  V sums[ROWS + 1];
  UNROLLED for (int i = 0; i < ROWS; i++) sums[i] = V(0);
  ROLLED for (int j = 0; j < COLUMNS; j++) {
    const V value = V(x[j]);
    UNROLLED for (int i = 0; i < ROWS; i++) sums[i] = Fma(V(matrix[j * ROWS + i]), value, sums[i]);
  }
  UNROLLED for (int i = 0; i < ROWS; i++) out[i] = sums[i];
}

// The product with a constant `matrix`. That holds bands of TILE rows, each a column after
// another, so that it is read in order.
template <int ROWS, int COLUMNS, class T> NOINLINE void Dense(const S* matrix, const T* x, V* out) {
  const int whole = ROWS - ROWS % TILE;
  ROLLED for (int i = 0; i < whole; i += TILE) tile<TILE, COLUMNS>(matrix + i * COLUMNS, x, out + i);
  tile<ROWS % TILE, COLUMNS>(matrix + whole * COLUMNS, x, out + whole);
}
