/* An ordered set of byte strings whose nodes are embedded in its members. Nothing here fails. */
#ifndef TXN_DATA_KEY_TREE_H
#define TXN_DATA_KEY_TREE_H

#include <stddef.h>
#include <stdint.h>

struct key_node {
    struct key_node *children[2];
    const uint8_t *key;
    uint16_t key_size_bytes;
    uint8_t height;
};

/* All zeros is an empty tree. */
struct key_tree {
    struct key_node *root;
};

/* Takes the place of the node with an equal key, if there is one. */
void key_tree_put(struct key_tree *tree, struct key_node *node);
void key_tree_remove(struct key_tree *tree, const struct key_node *node);

enum key_bound {
    KEY_EQUAL,
    KEY_AT_OR_AFTER,
    KEY_AFTER,
    KEY_AT_OR_BEFORE,
};

/* The nearest node that stands so to the key, or NULL. */
struct key_node *key_tree_find(const struct key_tree *tree, enum key_bound bound,
                               const uint8_t *key, size_t size_bytes);

/* Visits in order until `visit` returns other than 0, and returns that. */
int key_tree_walk(const struct key_tree *tree, int (*visit)(void *context, struct key_node *node),
                  void *context);

#endif
