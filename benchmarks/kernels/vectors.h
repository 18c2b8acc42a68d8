#include <math.h>
#include <string.h>

// A vector wider than the processor's is many times slower.
#ifdef __AVX512F__
enum { LANES = 16 };
#else
enum { LANES = 8 };
#endif
typedef float Floats __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int Ints __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

#define AT(pointer) ((Floats *)(pointer))
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define EACH(i, n) _Pragma("GCC unroll 16") FOR(i, n)
#define INLINE static inline __attribute__((always_inline))
// Scratch arrays are static, so a kernel serves one thread at a time.
#define SCRATCH static __attribute__((aligned(64)))
