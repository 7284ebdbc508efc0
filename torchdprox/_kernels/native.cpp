// The hot path on a CPU, each part in one pass over memory. native.py calls it, and names the plain
// code that each kernel must match. A null pointer stands for a buffer that is not in use.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>

namespace {

constexpr int64_t kBlock = 256;        // Entries that share a scale, and that stay on the stack.
constexpr int64_t kParallel = 1 << 16;  // Entries from which threads pay off.

// Calls body(block, begin, length) for each block of `width` entries, and adds up the results.
template <typename Body>
double for_blocks(int threads, int64_t size, int64_t width, Body body) {
  const int64_t blocks = (size + width - 1) / width;
  double total = 0;
#pragma omp parallel for num_threads(threads) reduction(+ : total) if (size > kParallel)
  for (int64_t block = 0; block < blocks; ++block) {
    total += body(block, block * width, std::min(width, size - block * width));
  }
  return total;
}

// Calls body(true_type or false_type), so that a loop is compiled without the test in it.
template <typename Body>
inline auto with(bool flag, Body body) {
  return flag ? body(std::true_type{}) : body(std::false_type{});
}

template <typename T>
inline T clip(T value, T lower, T upper) {
  value = value < lower ? lower : value;
  return value > upper ? upper : value;
}

// ---- Quantisation. A row of codes holds every block's scale, and then every block's integers.

struct Format {
  int64_t levels, blocks, width, bytes;

  bool is_fitted() const { return levels <= 5; }
  int64_t scale_bytes() const { return is_fitted() ? 2 : 4; }
  int64_t row_bytes() const { return (blocks * (scale_bytes() + bytes) + 1) / 2 * 2; }
  int64_t integers(int64_t block) const { return scale_bytes() * blocks + block * bytes; }
};

// The scale of a `Fitted` codec is a bfloat16: the upper half of a float.
inline float from_bfloat16(uint16_t half) {
  const uint32_t bits = uint32_t(half) << 16;
  float value;
  std::memcpy(&value, &bits, 4);
  return value;
}

inline uint16_t to_bfloat16(float value) {
  uint32_t bits;
  std::memcpy(&bits, &value, 4);
  return (bits + 0x7fff + ((bits >> 16) & 1)) >> 16;
}

// `Fitted.quantise`. `x` is zero from `n` on, and has room for a whole number of digits.
template <int kBase, int kDigits, typename T>
void encode_fitted(const Format f, int64_t block, int64_t n, T* x, T largest, int8_t* codes) {
  constexpr T kTop = kBase / 2, kFirstStep = kBase == 3 ? 1.2 : 0.84;
  const int64_t count = (f.width + kDigits - 1) / kDigits, spare = count - f.bytes;
  if (largest < T(1e-36)) largest = 0;
  const T divisor = largest ? largest : T(INFINITY);
  T k[kBlock + kDigits], squares = 0, nonzero = 0;
#pragma omp simd reduction(+ : squares, nonzero)
  for (int64_t i = 0; i < n; ++i) {
    x[i] /= divisor;
    squares += x[i] * x[i];
    nonzero += x[i] != 0 ? T(1) : T(0);
  }
  T step = kFirstStep * std::sqrt(std::max(squares, T(1)) / std::max(nonzero, T(1))), xk = 0;
  for (int turn = 0; turn < 2; ++turn) {
    const T rounded = from_bfloat16(to_bfloat16(step));
    T kk = xk = 0;
#pragma omp simd reduction(+ : xk, kk)
    for (int64_t i = 0; i < count * kDigits; ++i) {
      k[i] = clip(std::rint(x[i] / rounded), -kTop, kTop);
      xk += x[i] * k[i];
      kk += k[i] * k[i];
    }
    step = std::max(xk, T(1)) / std::max(kk, T(1));
  }
  const uint16_t scale = to_bfloat16(squares / std::max(xk, T(1)) * largest);
  std::memcpy(codes + 2 * block, &scale, 2);
  uint8_t numbers[kBlock];
#pragma omp simd
  for (int64_t i = 0; i < count; ++i) {
    T number = 0;
    for (int place = kDigits; place--;) number = number * kBase + k[i + place * count] + kTop;
    numbers[i] = int32_t(number);
  }
  for (int bit = 0; bit < 7; ++bit) {
    for (int64_t i = 0; i < spare; ++i) numbers[bit * spare + i] |= numbers[f.bytes + i] >> bit << 7;
  }
  std::memcpy(codes + f.integers(block), numbers, f.bytes);
}

// `Fitted.levels`, into room for a whole number of digits.
template <int kBase, int kDigits>
void fitted_levels(const Format f, const int8_t* in, int32_t* levels) {
  const int64_t count = (f.width + kDigits - 1) / kDigits, spare = count - f.bytes;
  int32_t numbers[kBlock];
  for (int64_t i = 0; i < count; ++i) numbers[i] = i < f.bytes ? in[i] & (kBase == 3 ? 255 : 127) : 0;
  for (int bit = 0; bit < 7; ++bit) {
    for (int64_t i = 0; i < spare; ++i) numbers[f.bytes + i] |= (in[bit * spare + i] < 0) << bit;
  }
  for (int place = 0; place < kDigits; ++place) {
#pragma omp simd
    for (int64_t i = 0; i < count; ++i) {
      levels[place * count + i] = numbers[i] % kBase - kBase / 2;
      numbers[i] /= kBase;
    }
  }
}

template <typename T>
void encode(const Format f, int64_t block, int64_t n, const T* values, const T* base, int8_t* codes) {
  T gap[kBlock + 4], largest = 0;
  with(base, [&](auto relative) {
#pragma omp simd reduction(max : largest)
    for (int64_t i = 0; i < n; ++i) {
      gap[i] = relative ? values[i] - base[i] : values[i];
      largest = std::max(largest, std::abs(gap[i]));
    }
  });
  std::fill(gap + n, gap + f.width + 4, T(0));
  if (f.levels == 3) return encode_fitted<3, 5>(f, block, n, gap, largest, codes);
  if (f.levels == 5) return encode_fitted<5, 3>(f, block, n, gap, largest, codes);
  const float scale = std::max(largest / T(f.levels / 2), T(1e-30));
  std::memcpy(codes + 4 * block, &scale, 4);
  int8_t* out = codes + f.integers(block);
  const int64_t bytes = f.bytes;
  const auto level = [&](int64_t i) { return std::rint(gap[i] / T(scale)); };
  with(f.levels == 15, [&](auto packed) {
#pragma omp simd
    for (int64_t i = 0; i < bytes; ++i) {
      out[i] = int32_t(packed ? level(i) + 16 * level(i + bytes) : level(i));
    }
  });
}

// `out` may be `base`. Every rank must get the same bits, so the product is rounded before the sum.
template <typename T>
void decode(const Format f, int64_t block, int64_t n, const int8_t* codes, const T* base, T* out) {
  float scale;
  if (f.is_fitted()) {
    uint16_t half;
    std::memcpy(&half, codes + 2 * block, 2);
    scale = from_bfloat16(half);
  } else {
    std::memcpy(&scale, codes + 4 * block, 4);
  }
  const int8_t* in = codes + f.integers(block);
  const auto write = [&](int64_t first, int64_t count, auto level) {
    with(base, [&](auto relative) {
#pragma omp simd
      for (int64_t i = 0; i < count; ++i) {
        const T value = T(level(i)) * T(scale);
        out[first + i] = relative ? base[first + i] + value : value;
      }
    });
  };
  if (f.levels == 255) return write(0, n, [=](int64_t i) { return in[i]; });
  if (f.is_fitted()) {
    int32_t levels[kBlock + 4];
    (f.levels == 3 ? fitted_levels<3, 5> : fitted_levels<5, 3>)(f, in, levels);
    return write(0, n, [&](int64_t i) { return levels[i]; });
  }
  write(0, std::min(n, f.bytes), [=](int64_t i) { return ((in[i] + 8) & 15) - 8; });
  write(f.bytes, n - f.bytes, [=](int64_t i) { return (in[i] + 8) >> 4; });
}

// ---- Mixing: Σ weight_j (value_j − value_0), where a value is a buffer plus what codes stand for.

template <typename T>
struct Mix {
  int64_t count;  // Of values, the worker's own first. Zero if `values[0]` is the result already.
  int64_t keep;   // Whether decoded values are written back, as the public copies are.
  Format format;  // Zero levels if there are no codes.
  T* const* values;
  const int8_t* const* codes;
  const T* weights;

  int64_t width() const { return format.levels ? format.width : kBlock; }

  const T* value(int64_t j, int64_t block, int64_t begin, int64_t n, T* spare) const {
    T* base = values[j] ? values[j] + begin : nullptr;
    if (!format.levels) return base;
    T* out = keep ? base : spare;
    decode(format, block, n, codes[j], base, out);
    return out;
  }

  // Returns the result for one block. `out` may be the buffer of value 1.
  const T* operator()(int64_t block, int64_t begin, int64_t n, T* out) const {
    if (!count) return values[0] + begin;
    T first[kBlock], second[kBlock];
    const T* own = value(0, block, begin, n, first);
    if (count == 1) std::fill(out, out + n, T(0));
    for (int64_t j = 1; j < count; ++j) {
      const T* other = value(j, block, begin, n, second);
      const T weight = weights[j - 1];
      with(j > 1, [&](auto add) {
#pragma omp simd
        for (int64_t i = 0; i < n; ++i) out[i] = (add ? out[i] : 0) + weight * (other[i] - own[i]);
      });
    }
    return out;
  }
};

// ---- DProx.

// `Coefficients`, and then `SeparableForm` with the step applied.
template <typename T>
struct Scalars {
  T gamma, theta, weight_decay, momentum, behind, next_ahead, pull, correction_rate, z_retained,
      floor, threshold, shrink, lower, upper;

  T flush(T value) const { return std::abs(value) <= floor ? T(0) : value; }

  T message(T y, T g, T offset) const {
    return y - gamma * g + momentum * offset + (pull - gamma * weight_decay) * y;
  }
};

// `v` may be `g`. Returns the sum of the message, which no NaN or infinity escapes.
template <typename T>
double propose(const Scalars<T> k, int threads, int64_t size, const T* y, const T* g,
               const T* offset, const T* c, T* v) {
  return for_blocks(threads, size, 16 * kBlock, [&](int64_t, int64_t begin, int64_t n) {
    return with(c, [=](auto corrected) {
      T sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int64_t i = begin; i < begin + n; ++i) {
        const T value = k.message(y[i], g[i], offset[i]) - (corrected ? k.gamma * c[i] : 0);
        sum += v[i] = value;
      }
      return sum;
    });
  });
}

// Applies the prox to consensus(i), and moves on to the next y.
template <typename T, typename Consensus>
inline void finish(const Scalars<T> k, int64_t begin, int64_t n, T* y, T* offset, T* z,
                   const uint8_t* pruned, Consensus consensus) {
  const auto loop = [=](auto prox, auto masked) {
#pragma omp simd
    for (int64_t i = begin; i < begin + n; ++i) {
      const T w = consensus(i);
      T u = w;
      if constexpr (masked) {
        u = w * T(1 - pruned[i]);
      } else if constexpr (prox) {
        u = clip((w - clip(w, -k.threshold, k.threshold)) * k.shrink, k.lower, k.upper);
      }
      if constexpr (prox) z[i] = k.flush(k.z_retained * z[i] + k.theta * (w - u));
      const T next_offset = u - (y[i] - k.behind * offset[i]);
      y[i] = k.flush(u - k.next_ahead * next_offset);
      offset[i] = k.flush(next_offset);
    }
  };
  if (pruned) return loop(std::true_type{}, std::true_type{});
  with(z, [&](auto prox) { loop(prox, std::false_type{}); });
}

template <typename T>
void commit(const Scalars<T> k, int threads, int64_t size, const Mix<T>& mix, T* y, const T* v,
            T* offset, T* c, T* z, const uint8_t* pruned) {
  for_blocks(threads, size, mix.width(), [&](int64_t block, int64_t begin, int64_t n) {
    T spare[kBlock];
    const T* change = mix(block, begin, n, spare);
    with(c, [&](auto corrected) {
      finish(k, begin, n, y, offset, z, pruned, [=](int64_t i) {
        const T moved = change[i - begin];
        if (corrected) c[i] = k.flush(c[i] - k.correction_rate * moved);
        return v[i] + moved - k.pull * y[i];
      });
    });
    return 0;
  });
}

template <typename T>
void step_alone(const Scalars<T> k, int threads, int64_t size, T* y, const T* g, T* offset, T* z,
                const uint8_t* pruned) {
  for_blocks(threads, size, 16 * kBlock, [&](int64_t, int64_t begin, int64_t n) {
    finish(k, begin, n, y, offset, z, pruned,
           [=](int64_t i) { return k.message(y[i], g[i], offset[i]); });
    return 0;
  });
}

// ---- Decentralized, and screening.

// Writes g + a + b, and returns its sum. `out` may be `g`. What `out` held is added to `tally`.
template <typename T>
double add(int threads, int64_t size, const T* g, const T* a, const T* b, T* out, T* tally) {
  return for_blocks(threads, size, 16 * kBlock, [&](int64_t, int64_t begin, int64_t n) {
    return with(b, [=](auto both) {
      return with(tally, [=](auto tallied) {
        T sum = 0;
#pragma omp simd reduction(+ : sum)
        for (int64_t i = begin; i < begin + n; ++i) {
          if (tallied) tally[i] += out[i];
          const T value = g[i] + (both ? a[i] + b[i] : a[i]);
          sum += out[i] = value;
        }
        return sum;
      });
    });
  });
}

// Lays matrices with the same rows side by side. `parts` holds all addresses, then all widths.
template <typename T>
void join(int64_t rows, int64_t count, const int64_t* parts, T* out) {
  for (int64_t row = 0; row < rows; ++row) {
    for (const int64_t* width = parts + count; width < parts + 2 * count; ++width) {
      out = std::copy_n(reinterpret_cast<const T*>(width[-count]) + row * *width, *width, out);
    }
  }
}

// Reads four places at once, since one stream cannot keep the memory busy.
template <typename T>
double sum(int threads, int64_t size, const T* values) {
  return for_blocks(threads, size, kParallel, [&](int64_t, int64_t begin, int64_t n) {
    const T* first = values + begin;
    const int64_t part = n / 4;
    T total = 0;
#pragma omp simd reduction(+ : total)
    for (int64_t i = 0; i < part; ++i) {
      total += (first[i] + first[part + i]) + (first[2 * part + i] + first[3 * part + i]);
    }
    for (int64_t i = 4 * part; i < n; ++i) total += first[i];
    return total;
  });
}

// Calls body(row's codes, block, first entry in the matrix, length) over a matrix.
template <typename Body>
void for_rows(const Format f, int threads, int64_t rows, int64_t columns, Body body) {
  for_blocks(threads, rows * f.blocks * f.width, f.width, [&](int64_t index, int64_t, int64_t) {
    const int64_t row = rows > 1 ? index / f.blocks : 0, block = index - row * f.blocks;
    const int64_t n = std::clamp<int64_t>(columns - block * f.width, 0, f.width);
    body(row * f.row_bytes(), block, row * columns + block * f.width, n);
    return 0;
  });
}

}  // namespace

#define EXPORT(dtype, T)                                                                           \
  extern "C" double propose_##dtype(int64_t threads, int64_t size, const Scalars<T>* k,            \
                                    const T* y, const T* g, const T* offset, const T* c, T* v) {   \
    return propose(*k, threads, size, y, g, offset, c, v);                                         \
  }                                                                                                \
  extern "C" void commit_##dtype(int64_t threads, int64_t size, const Scalars<T>* k,               \
                                 const Mix<T>* mix, T* y, const T* v, T* offset, T* c, T* z,       \
                                 const uint8_t* pruned) {                                          \
    commit(*k, threads, size, *mix, y, v, offset, c, z, pruned);                                   \
  }                                                                                                \
  extern "C" void step_alone_##dtype(int64_t threads, int64_t size, const Scalars<T>* k, T* y,     \
                                     const T* g, T* offset, T* z, const uint8_t* pruned) {         \
    step_alone(*k, threads, size, y, g, offset, z, pruned);                                        \
  }                                                                                                \
  extern "C" void mix_##dtype(int64_t threads, int64_t size, const Mix<T>* mix, T* out) {          \
    for_blocks(threads, size, mix->width(), [&](int64_t block, int64_t begin, int64_t n) {         \
      (*mix)(block, begin, n, out + begin);                                                        \
      return 0;                                                                                    \
    });                                                                                            \
  }                                                                                                \
  extern "C" double add_##dtype(int64_t threads, int64_t size, const T* g, const T* a, const T* b, \
                                T* out, T* tally) {                                                \
    return add(threads, size, g, a, b, out, tally);                                                \
  }                                                                                                \
  extern "C" void join_##dtype(int64_t, int64_t, int64_t rows, int64_t count,                      \
                               const int64_t* parts, T* out) {                                     \
    join(rows, count, parts, out);                                                                 \
  }                                                                                                \
  extern "C" double sum_##dtype(int64_t threads, int64_t size, const T* values) {                  \
    return sum(threads, size, values);                                                             \
  }                                                                                                \
  extern "C" void encode_##dtype(int64_t threads, int64_t size, const Format* f, int64_t rows,     \
                                 const T* values, const T* base, int8_t* codes) {                  \
    for_rows(*f, threads, rows, size / rows, [&](int64_t row, int64_t b, int64_t at, int64_t n) {  \
      encode(*f, b, n, values + at, base ? base + at : base, codes + row);                         \
    });                                                                                            \
  }                                                                                                \
  extern "C" void decode_##dtype(int64_t threads, int64_t size, const Format* f, int64_t rows,     \
                                 const int8_t* codes, const T* base, T* out) {                     \
    for_rows(*f, threads, rows, size / rows, [&](int64_t row, int64_t b, int64_t at, int64_t n) {  \
      decode(*f, b, n, codes + row, base ? base + at : base, out + at);                            \
    });                                                                                            \
  }

EXPORT(float32, float)
EXPORT(float64, double)
